"""Adds `job_energy` each minute: the joules that each job has used on this node since the previous such message.

Configuration: `{"metrics": ["nv_power_usage"]}`, which are in watts and must not include each other. It needs
`"grants": {"tables": ["jobs"]}`. The sum of a job's messages is its energy, also across reloads.
"""

from collections import defaultdict

import ccrt

# The longest time between two samples, in seconds, for which the power is taken as known.
MAX_GAP_SECONDS = 300


class Guest(ccrt.Processor, ccrt.Timer):
    period = 60

    def __init__(self, config: ccrt.Config) -> None:
        if not isinstance(config.get("metrics"), list):
            raise ccrt.ConfigError("metrics", "expected a list of metrics in watts")
        self.metrics: list[str] = config["metrics"]
        # This is the energy that no message has told yet.
        self.joules_by_job: defaultdict[str, float] = defaultdict(float)

    def plan(self, series: ccrt.Series) -> ccrt.Decision | ccrt.Handler:
        if series.name not in self.metrics or not series.number_type:
            return ccrt.Decision.KEEP
        job = ccrt.tables.job(series.tags) or {}
        if "jobid" not in job:
            return ccrt.Decision.KEEP

        # The handler and this sample end when the series' part of the node goes to another job.
        previous: tuple[ccrt.Number, int] | None = None

        def add_sample(watts: ccrt.Number, time: int, output: ccrt.Output) -> None:
            nonlocal previous
            output.keep(watts)
            if previous:
                previous_watts, previous_time = previous
                seconds = (time - previous_time) / 1e9
                if seconds <= 0:
                    return
                if seconds <= MAX_GAP_SECONDS:
                    self.joules_by_job[job["jobid"]] += (watts + previous_watts) / 2 * seconds
            previous = (watts, time)

        return add_sample

    def tick(self, results: ccrt.Results) -> None:
        for job_id, joules in sorted(self.joules_by_job.items()):
            results.metric("job_energy", joules, {"hostname": ccrt.host.hostname(), "jobid": job_id}, {"unit": "J"})
        self.joules_by_job.clear()

    def flush(self, results: ccrt.Results) -> None:
        self.tick(results)
