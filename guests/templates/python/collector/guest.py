"""Reports the node's uptime. It needs the grant {"files": ["/proc/uptime"]}."""

import ccrt


class Guest(ccrt.Collector):
    def collect(self, results: ccrt.Results) -> None:
        seconds = float(ccrt.host.read_text("/proc/uptime").split()[0])
        results.metric("uptime", seconds, tags={"type": "node"}, meta={"unit": "s"})
