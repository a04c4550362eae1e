"""Adds the event `idle_gpu` once, when a job has left one of its GPUs idle for some time.

Configuration: `{"minutes": 30, "notify": ["mail"]}`, where `notify` names the sinks for the event. It needs
`"grants": {"tables": ["jobs"]}`.
"""

from dataclasses import dataclass

import ccrt

# The highest `nv_util`, in percent, that counts as idle.
MAX_IDLE_PERCENT = 5


@dataclass
class IdlePeriod:
    """The time for which one GPU has been idle under one job."""

    job_id: str
    start: int
    is_reported: bool = False


class Guest(ccrt.Processor):
    def __init__(self, config: ccrt.Config) -> None:
        if not isinstance(config.get("minutes"), int | float):
            raise ccrt.ConfigError("minutes", "expected a number")
        if not isinstance(config.get("notify"), list):
            raise ccrt.ConfigError("notify", "expected a list of sinks")
        self.minutes: float = config["minutes"]
        self.notify: list[str] = config["notify"]
        self.idle_periods_by_gpu: dict[str, IdlePeriod] = {}

    def plan(self, series: ccrt.Series) -> ccrt.Decision:
        return ccrt.Decision.MESSAGES if series.name == "nv_util" else ccrt.Decision.KEEP

    def message(self, message: ccrt.Message) -> list[ccrt.Message]:
        gpu = message.tags.get("type-id", "")
        job = ccrt.tables.job(message.tags)
        if job is None or message.value is None or message.value > MAX_IDLE_PERCENT:
            self.idle_periods_by_gpu.pop(gpu, None)
            return [message]

        job_id = job["jobid"]
        period = self.idle_periods_by_gpu.get(gpu)
        if period is None or period.job_id != job_id:
            period = IdlePeriod(job_id, message.time)
            self.idle_periods_by_gpu[gpu] = period
        minutes = (message.time - period.start) / 60e9
        if period.is_reported or minutes < self.minutes:
            return [message]

        period.is_reported = True
        user = job.get("user", "an unknown user")
        text = f"job {job_id} of {user} has left GPU {gpu} idle for {int(minutes)} minutes"
        event = ccrt.Message.event("idle_gpu", text, message.time, {**message.tags, "jobid": job_id})
        return [message, event.addressed_to(*self.notify)]
