"""Tags each message with its host's `rack` from the table `nodes`, and drops those of hosts in maintenance.

It needs `"grants": {"tables": ["nodes"]}`. The agent asks for a series' plan again when its row changes.
"""

import ccrt


class Guest(ccrt.Processor):
    def plan(self, series: ccrt.Series) -> ccrt.Decision | ccrt.Rewrite:
        node = ccrt.tables.get("nodes", series.tags.get("hostname", "")) or {}
        if node.get("state") == "maintenance":
            return ccrt.Decision.DROP
        if "rack" in node:
            return ccrt.Rewrite(tags={"rack": node["rack"]})
        return ccrt.Decision.KEEP
