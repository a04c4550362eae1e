"""Messages, series and samples, and their form in the WIT."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field

from componentize_py_types import Err
from wit_world.imports import registry
from wit_world.imports import types as wit


class Unsigned(int):
    """An integer that line protocol writes with `u` rather than `i`."""


Number = float | int | bool
"""Any value but text."""
Value = Number | str
"""The value of a field."""
Changes = Mapping[str, str | None]
"""Tags or meta to set. `None` removes one."""

# The Python type for each of the WIT's value types, in the WIT's order.
TYPES: list[type] = [float, int, Unsigned, bool, str]
_FLOAT = struct.Struct("d")
_BITS = struct.Struct("Q")


@dataclass
class Message:
    """One line of line protocol, with meta. `time` is in nanoseconds since 1970."""

    name: str
    fields: dict[str, Value]
    time: int
    tags: dict[str, str] = field(default_factory=dict)
    meta: dict[str, str] = field(default_factory=dict)

    @property
    def value(self) -> Number | None:
        """The field `value`, if it is a number."""
        value = self.fields.get("value")
        # The first test only saves time, since `isinstance` is slow when it fails.
        if type(value) is float:
            return value
        return None if isinstance(value, str) else value

    @staticmethod
    def event(name: str, text: str, time: int, tags: Mapping[str, str] | None = None) -> "Message":
        """Returns an event, whose field `event` has `text`."""
        return Message(name, {"event": text}, time, dict(tags or {}))

    def addressed_to(self, *sinks: str) -> "Message":
        """Returns a copy that goes to the sinks with these names, and to no other."""
        meta = {**self.meta, "ccrt.notify": ",".join(sinks)}
        return Message(self.name, dict(self.fields), self.time, dict(self.tags), meta)


@dataclass(frozen=True)
class Target:
    """A series that samples can be pushed to."""

    id: int
    type: type

    def bits(self, value: Number) -> int:
        """Converts a value to the series' type, and returns its bits for a column. Integers are held in range."""
        if self.type is float:
            bits: int = _BITS.unpack(_FLOAT.pack(value))[0]
            return bits
        if self.type is Unsigned:
            return min(max(int(value), 0), 2**64 - 1)
        if self.type is bool:
            return int(bool(value))
        signed = min(max(int(value), -(2**63)), 2**63 - 1)
        return signed % 2**64

    def value(self, bits: int) -> Number:
        """Returns the value that a column's bits stand for."""
        if self.type is float:
            value: float = _FLOAT.unpack(_BITS.pack(bits))[0]
            return value
        if self.type is Unsigned:
            return Unsigned(bits)
        if self.type is bool:
            return bool(bits)
        # A signed integer is in two's complement.
        return bits - 2**64 if bits >= 2**63 else bits


class Series:
    """What the messages of one series share: all but the time and the values. `fields` has each field's type."""

    def __init__(self, candidate: wit.Candidate) -> None:
        series = candidate.series
        self.name = series.name
        self.tags = _from_labels(series.tags)
        self.meta = _from_labels(series.meta)
        self.fields = {each.key: TYPES[each.value_type.value] for each in series.fields}
        self._id = candidate.id

    @property
    def number_type(self) -> type | None:
        """The type of the only field, if there is only one and it isn't text."""
        types = list(self.fields.values())
        return types[0] if len(types) == 1 and types[0] is not str else None

    def derive(
        self,
        name: str | None = None,
        tags: Changes | None = None,
        meta: Changes | None = None,
        type: type | None = None,
    ) -> Target:
        """Returns a target for this series with changes. With `type`, the target has the one field `value`.

        The target ends with the series' plan. So use it in the handler, and not in a tick.
        """
        try:
            derived_id = registry.derive(self._id, to_edits(name, tags, meta, type))
            return Target(derived_id, type or self.number_type or float)
        except Err as error:
            raise ValueError(error.value) from None


class Output:
    """Takes the samples that replace the current sample. If none is pushed, that sample is dropped."""

    def __init__(self) -> None:
        self.columns = wit.Columns([], [], [])
        # The SDK sets these two to the series and the time of the current sample.
        self.source = Target(0, float)
        self.time = 0

    def keep(self, value: Number) -> None:
        """Pushes a value to the series of the current sample."""
        self.push(self.source, value)

    def push(self, target: Target, value: Number, time: int | None = None) -> None:
        """Pushes a value, by default with the time of the current sample."""
        # Both conversions may raise, so they come before any column grows.
        bits = target.bits(value)
        time = self.time if time is None else checked_int64(time)
        self.columns.ids.append(target.id)
        self.columns.times.append(time)
        self.columns.values.append(bits)


def checked_int64(number: int) -> int:
    """Checks a signed integer. One that doesn't fit the WIT's type must fail here, where that costs one message."""
    if not isinstance(number, int) or not -(2**63) <= number < 2**63:
        raise ValueError(f"{number!r} isn't an integer of 64 bits")
    return int(number)


def _from_labels(labels: list[wit.Label]) -> dict[str, str]:
    return {label.key: label.value for label in labels}


def _to_labels(labels: Mapping[str, str]) -> list[wit.Label]:
    return [wit.Label(str(key), str(value)) for key, value in labels.items()]


def _value_field(value_type: type) -> wit.FieldType:
    return wit.FieldType("value", wit.ValueType(TYPES.index(value_type)))


def to_series(name: str, tags: Mapping[str, str], meta: Mapping[str, str], value_type: type) -> wit.Series:
    """Returns a series with the one field `value`, in the host's form."""
    return wit.Series(name, _to_labels(tags), _to_labels(meta), [_value_field(value_type)])


def to_edits(name: str | None, tags: Changes | None, meta: Changes | None, value_type: type | None) -> list[wit.Edit]:
    """Converts changes to the host's list of edits. An argument that is `None` changes nothing."""
    edits: list[wit.Edit] = []
    if name is not None:
        edits.append(wit.Edit_Rename(str(name)))
    for key, value in (tags or {}).items():
        edits.append(wit.Edit_RemoveTag(key) if value is None else wit.Edit_SetTag(wit.Label(key, str(value))))
    for key, value in (meta or {}).items():
        edits.append(wit.Edit_RemoveMeta(key) if value is None else wit.Edit_SetMeta(wit.Label(key, str(value))))
    if value_type is not None:
        edits.append(wit.Edit_SetField(_value_field(value_type)))
    return edits


def from_message(message: wit.Message) -> Message:
    """Converts a message from the host's form."""
    fields: dict[str, Value] = {
        each.key: Unsigned(each.value.value) if isinstance(each.value, wit.Value_Uint) else each.value.value
        for each in message.fields
    }
    return Message(message.name, fields, message.time, _from_labels(message.tags), _from_labels(message.meta))


def _to_value(value: Value) -> wit.Value:
    if isinstance(value, float):
        return wit.Value_Float(value)
    if isinstance(value, str):
        return wit.Value_Text(value)
    if isinstance(value, bool):
        return wit.Value_Boolean(value)
    if isinstance(value, Unsigned) and 0 <= value < 2**64:
        return wit.Value_Uint(int(value))
    return wit.Value_Int(checked_int64(value))


def to_message(message: Message) -> wit.Message:
    """Converts a message to the host's form."""
    fields = [wit.Field(str(key), _to_value(value)) for key, value in message.fields.items()]
    return wit.Message(
        str(message.name), _to_labels(message.tags), _to_labels(message.meta), fields, checked_int64(message.time)
    )
