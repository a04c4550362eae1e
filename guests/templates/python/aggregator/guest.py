"""Sums each interval's `power` as `power_total`."""

from collections.abc import Callable

import ccrt


class Guest(ccrt.Aggregator):
    def __init__(self, config: ccrt.Config) -> None:
        self.values: list[float] = []

    def select(self, series: ccrt.Series) -> Callable[[float, int], None] | None:
        return self.observe if series.name == "power" else None

    def observe(self, value: float, time: int) -> None:
        self.values.append(value)

    def finish(self, results: ccrt.Results, end: int) -> None:
        if self.values:
            results.metric("power_total", float(sum(self.values)), tags={"type": "node"})
        self.values.clear()
