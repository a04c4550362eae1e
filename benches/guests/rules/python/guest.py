"""Implements the rules that ../../README.md describes."""

import ccrt


class Guest(ccrt.Processor):
    def __init__(self, config: ccrt.Config) -> None:
        self.message = getattr(self, config["rule"])  # type: ignore[method-assign]
        self.previous: dict[tuple[str, ...], tuple[ccrt.Number, int]] = {}

    def rename(self, message: ccrt.Message) -> ccrt.Message:
        if message.name.startswith("cpu_"):
            message.name = "processor_" + message.name[4:]
        return message

    def tag(self, message: ccrt.Message) -> ccrt.Message:
        value = message.value
        if value is not None:
            message.tags["level"] = "low" if value < 30 else "middle" if value < 70 else "high"
        return message

    def two(self, message: ccrt.Message) -> list[ccrt.Message]:
        value = message.value
        if value is None:
            return [message]
        fields: dict[str, ccrt.Value] = {"value": value / 100}
        return [message, ccrt.Message(message.name + "_fraction", fields, message.time, message.tags, message.meta)]

    def rate(self, message: ccrt.Message) -> ccrt.Message | None:
        value = message.value
        if value is None:
            return None
        key = (message.name, *message.tags.values())
        previous = self.previous.get(key)
        self.previous[key] = (value, message.time)
        if previous is None or message.time <= previous[1]:
            return None
        message.name += "_rate"
        message.fields["value"] = (value - previous[0]) / ((message.time - previous[1]) / 1e9)
        return message
