"""Packs the records of 24 bytes in which `samples.process` returns its results."""

import struct
from collections.abc import Callable

from ccrt.model import Number, Output, Target, Unsigned, checked_int64

WHOLE_MESSAGE = 0xFFFFFFFF
"""In place of a series' id, this stands for the next message of the input or of the output."""
NO_RESULT = 0xFFFFFFFE
"""In place of a series' id, this drops the row."""

# Each of these functions takes the input row, the series' id, the time and the value.
_pack_float = struct.Struct("<IIqd").pack
_pack_signed = struct.Struct("<IIqq").pack
pack_bits = struct.Struct("<IIqQ").pack

PACKERS: dict[type, Callable[[int, int, int, Number], bytes]] = {
    float: _pack_float,
    int: _pack_signed,
    Unsigned: pack_bits,
    bool: pack_bits,
}
"""For each type of number, the function that packs a record. It raises `struct.error` for an integer out of range."""


class RecordOutput(Output):
    """Takes the samples that a handler pushes, and appends a record for each."""

    def __init__(self, records: list[bytes]) -> None:
        super().__init__()
        self.records = records
        # The SDK sets this to the index of the current sample.
        self.row = 0

    def push(self, target: Target, value: Number, time: int | None = None) -> None:
        time = self.time if time is None else checked_int64(time)
        if target.type is float:
            self.records.append(_pack_float(self.row, target.id, time, value))
        elif target.type is int and type(value) is int and -(2**63) <= value < 2**63:
            self.records.append(_pack_signed(self.row, target.id, time, value))
        else:
            self.records.append(pack_bits(self.row, target.id, time, target.bits(value)))
