"""Implements the processor that ../README.md describes."""

import contextlib
import copy
import dataclasses
import json
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import ccrt

VALUES: dict[str, ccrt.Value] = {
    "zero": 0.0,
    "minus-zero": -0.0,
    "float": 1.0,
    "int": 1,
    "uint": ccrt.Unsigned(1),
    "true": True,
    "max-uint": ccrt.Unsigned(2**64 - 1),
    "min-int": -(2**63),
    "infinity": float("inf"),
    "nan": float("nan"),
    "text": "x",
}

READS: dict[str, Callable[[ccrt.Series], object]] = {
    "tag": lambda series: series.tags["hostname"],
    "meta": lambda series: series.meta["group"],
    "get": lambda series: series.tags.get("hostname", ""),
    "in": lambda series: "hostname" in series.tags,
    "in-keys": lambda series: "hostname" in series.tags.keys(),
    "format": lambda series: "{hostname}".format_map(series.tags),
    "all-loop": lambda series: list(series.tags),
    "all-items": lambda series: list(series.tags.items()),
    "all-length": lambda series: len(series.tags),
    "all-truth": lambda series: not series.tags,
    "all-equal": lambda series: {"k": "x"} == series.tags,
    "all-spread": lambda series: {**series.tags},
    "all-union": lambda series: {"a": "b"} | series.tags,
    "all-copy": lambda series: series.tags.copy(),
    "all-deep-copy": lambda series: copy.deepcopy(series.tags),
    "all-text": lambda series: f"{series.tags}",
    "all-json": lambda series: json.dumps(dict(series.tags)),
}


class SubclassedMessage(ccrt.Message):
    pass


class SubclassedFloat(float):
    pass


def one_by_one(results: list[ccrt.Message]) -> Iterator[ccrt.Message]:
    """Yields each result twice, and changes it in between."""
    for result in results:
        yield result
        result.tags["again"] = "yes"
        yield result


class Guest(ccrt.Processor):
    def __init__(self, config: ccrt.Config) -> None:
        self.steps = [step.split(",") for step in config.get("rule", "").split(";") if step]
        self.count = 0
        self.previous_value: ccrt.Value = 0.0
        self.kept = ccrt.Message("first", {"value": 0.0}, 0)
        self.keeps_messages = config.get("owned", False)
        self.kept_dict: dict[str, Any] = {}
        self.weak_reference: Callable[[], object] = lambda: None
        if config.get("shared"):
            self.plan_tags = ["k"]
            self.plan_meta = ["unit"]
            self.stateless = config.get("stateless", False)
            self.plan = self.shared_plan  # type: ignore[method-assign]

    def shared_plan(self, series: ccrt.Series) -> ccrt.Decision | ccrt.Rewrite | ccrt.Handler:
        ccrt.host.count("plans", 1)
        if series.name == "rewrite":
            return ccrt.Rewrite(tags={"both": series.tags.get("k", "") + series.meta["unit"], "hostname": None})
        if series.name == "double":
            doubled = series.derive(name="doubled")

            def handle(value: ccrt.Number, time: int, output: ccrt.Output) -> None:
                output.keep(value)
                output.push(doubled, 2 * value)

            return handle
        if series.name.startswith("read-"):
            read = READS[series.name.removeprefix("read-")]
            with contextlib.suppress(Exception):
                read(series)
            return ccrt.Decision.KEEP
        return ccrt.Decision.MESSAGES

    def message(self, message: ccrt.Message) -> ccrt.Message | Iterable[ccrt.Message] | None:
        self.count += 1
        self.values = VALUES | {"previous": self.previous_value}
        self.previous_value = message.fields.get("value", 0.0)
        self.current = message
        self.results = [message]
        self.yields = False
        for when, action, key, text in self.steps:
            is_large = (self.current.value or 0) > 1
            if {"always": True, "odd": self.count % 2 == 1, "large": is_large, "a": self.current.name == "a"}[when]:
                self.apply(action, key, {"#": str(self.count), "%": str(self.count % 3)}.get(text, text))

        # The SDK may use an object again if the guest has kept no reference to it.
        results = self.results
        del self.current, self.results
        if self.keeps_messages:
            self.kept = message
        if self.yields:
            return one_by_one(results)
        return results[0] if len(results) == 1 else results or None

    def apply(self, action: str, key: str, text: str) -> None:
        current = self.current
        match action:
            case "rename":
                current.name = text
            case "tag":
                current.tags[key] = text
            case "meta":
                current.meta[key] = text
            case "untag":
                current.tags.pop(key, None)
            case "unmeta":
                current.meta.pop(key, None)
            case "set":
                current.fields[key] = self.values[text]
            case "unset":
                current.fields.pop(key, None)
            case "shift":
                current.time += 1
            case "copy":
                self.current = copy.deepcopy(current)
                self.results.append(self.current)
            case "drop":
                self.results = [result for result in self.results if result is not current]
            case "fail":
                raise ValueError("the rule says so")
            case "odd-use":
                self.use_oddly(current, int(text))

    def use_oddly(self, current: Any, way: int) -> None:
        match way:
            case 0:
                # The previous message is changed after its call, and returned again.
                self.kept.tags["late"] = str(self.count % 2)
                self.kept.meta.clear()
                self.kept.fields["value"] = 7
                self.results.append(self.kept)
            case 1:
                current.tags, self.kept.tags = self.kept.tags, current.tags
            case 2:
                self.results.append(current)
            case 3:
                self.yields = True
            case 4:
                self.results.append(dataclasses.replace(current, name="replaced", tags=OrderedDict(current.tags)))
            case 5:
                self.results.append(SubclassedMessage(**vars(copy.copy(current))))
            case 6:
                # These are equal in Python, but their texts differ.
                current.tags["k"] = [1, 1.0, True, "1"][self.count % 4]
            case 7:
                current.fields["value"] = [SubclassedFloat(1), 2**63, ccrt.Unsigned(-1), False][self.count % 4]
            case 8:
                current.time = [1.0, True, 2**63][self.count % 3]
            case 9:
                self.results.append([None, "text"][self.count % 2])  # type: ignore[arg-type]
            case 10 | 11 | 12:
                # One dictionary of an earlier message is kept without that message, and must not have changed.
                current.meta["earlier"] = str(self.kept_dict)[:200]
                self.kept_dict = [current.tags, current.fields, vars(current)][way - 10]
            case 13:
                current.meta["earlier"] = f"{hasattr(current, 'note')} {type(current).__name__}"
                if self.count % 2:
                    current.note = 1
                else:
                    current.__class__ = SubclassedMessage
            case 14:
                current.meta["is_earlier"] = str(self.weak_reference() is current)
                self.weak_reference = weakref.ref(current)
            case 15:
                current.__dict__ = {**vars(current), "name": "other"}
                current.meta = current.tags
