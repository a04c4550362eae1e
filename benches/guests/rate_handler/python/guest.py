"""Implements the rule `rate` of ../../README.md with a plan and a handler."""

import ccrt


class Guest(ccrt.Processor):
    def plan(self, series: ccrt.Series) -> ccrt.Handler:
        rate = series.derive(name=series.name + "_rate", type=float)
        previous_value: ccrt.Number = 0
        previous_time: int | None = None

        def handle(value: ccrt.Number, time: int, output: ccrt.Output) -> None:
            nonlocal previous_value, previous_time
            if previous_time is not None and time > previous_time:
                output.push(rate, (value - previous_value) / ((time - previous_time) / 1e9))
            previous_value = value
            previous_time = time

        return handle
