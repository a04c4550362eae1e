"""Tags the metrics whose value is above a limit, and drops those named `debug`."""

import ccrt


class Guest(ccrt.Processor):
    def __init__(self, config: ccrt.Config) -> None:
        self.limit = float(config.get("limit", 90))

    def message(self, message: ccrt.Message) -> ccrt.Message | None:
        if message.name == "debug":
            return None
        if message.value is not None and message.value > self.limit:
            message.tags["hot"] = "yes"
        return message
