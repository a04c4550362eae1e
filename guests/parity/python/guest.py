"""Implements the processor that ../README.md describes."""

import ccrt


def rate_of(series: ccrt.Series) -> ccrt.Handler:
    """Returns the handler that keeps each sample of a counter, and adds its rate per second."""
    rate = series.derive(name=f"{series.name}_rate", meta={"unit": "B/s"}, type=float)
    previous: tuple[ccrt.Number, int] | None = None

    def handle(value: ccrt.Number, time: int, output: ccrt.Output) -> None:
        nonlocal previous
        output.keep(value)
        if previous:
            previous_value, previous_time = previous
            if value >= previous_value and time > previous_time:
                seconds = (time - previous_time) / 1e9
                output.push(rate, (value - previous_value) / seconds)
        previous = (value, time)

    return handle


class Guest(ccrt.Processor):
    def __init__(self, config: ccrt.Config) -> None:
        self.site = config.get("site", "s1")
        if not self.site:
            raise ccrt.ConfigError("site", "the site is empty")

    def plan(self, series: ccrt.Series) -> ccrt.Decision | ccrt.Rewrite | ccrt.Handler:
        if series.tags.get("stype-id") == "lo":
            return ccrt.Decision.DROP
        if series.name.startswith("mem_"):
            return ccrt.Rewrite(f"node_{series.name}", {"site": self.site, "unit": None}, {"unit": "MB"}, divide=1000)
        if series.name.startswith("net_") and series.number_type in (int, ccrt.Unsigned):
            return rate_of(series)
        return ccrt.Decision.KEEP if series.name.startswith("load_") else ccrt.Decision.MESSAGES

    def message(self, message: ccrt.Message) -> list[ccrt.Message]:
        tags = {**message.tags, "site": self.site}
        return [
            ccrt.Message(f"{message.name}_{key}", {"value": value}, message.time, tags, message.meta)
            for key, value in message.fields.items()
        ]
