"""Tags each series with its host's rack. With the setting `table` the rack comes from there, and else from the name."""

import ccrt


class Guest(ccrt.Processor):
    plan_tags = ("hostname",)

    def __init__(self, config: ccrt.Config) -> None:
        self.table: str | None = config.get("table")

    def plan(self, series: ccrt.Series) -> ccrt.Rewrite:
        hostname = series.tags["hostname"]
        if self.table is None:
            return ccrt.Rewrite(tags={"rack": f"r{int(hostname[1:]) // 32}"})
        row = ccrt.tables.get(self.table, hostname) or {}
        return ccrt.Rewrite(tags={"rack": row.get("rack")})
