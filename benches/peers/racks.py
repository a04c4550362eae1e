"""A rule on names and tags: renames the processor's metrics, and tags each series with its rack."""

import ccrt


class Guest(ccrt.Processor):
    def plan(self, series: ccrt.Series) -> ccrt.Rewrite:
        name = "processor_" + series.name[4:] if series.name.startswith("cpu_") else series.name
        return ccrt.Rewrite(name, {"rack": f"r{int(series.tags['hostname'][1:]) // 32}"})
