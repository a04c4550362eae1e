"""Implements the processor that ../README.md describes."""

import ccrt
from ccrt import tables


class Guest(ccrt.Processor, ccrt.Timer):
    period = 10

    def __init__(self, config: ccrt.Config) -> None:
        self.ticks = 0
        self.tick_series = ccrt.Results.declare("tick", type=int)

    def message(self, message: ccrt.Message) -> ccrt.Message | None:
        if message.name == "describe":
            table = message.tags.get("table", "")
            text = " ".join(tables.keys(table) + tables.column_names(table))
            return ccrt.Message.event("table", text, message.time).addressed_to("a", "b")
        if message.name == "publish":
            tables.publish("out", {"n01": message.tags})
            ccrt.host.state.save_soon()
            return None
        job = tables.job(message.tags)
        if job:
            message.tags["jobid"] = job["jobid"]
        return message

    def tick(self, results: ccrt.Results) -> None:
        self.ticks += 1
        ccrt.host.count("ticks", 1)
        results.sample(self.tick_series, self.ticks, results.time - 1_000_000_000)
        if self.ticks == 2:
            tables.get("not_granted", "key")

    def flush(self, results: ccrt.Results) -> None:
        results.metric("flushed", True)
