"""Packs the records of 24 bytes in which `samples.process` returns its results."""

import struct

from ccrt.model import Number, Output, Target, checked_int64
from ccrt_rows import add_plain_sample, current_row

WHOLE_MESSAGE = 0xFFFFFFFF
"""In place of a series' id, this stands for the next message of the input or of the output."""
NO_RESULT = 0xFFFFFFFE
"""In place of a series' id, this drops the row."""

_RECORD = struct.Struct("<IIqQ")


class RecordOutput(Output):
    """Collects the records of one call, among them the samples that handlers push."""

    def __init__(self) -> None:
        super().__init__()
        self.records = bytearray()

    def push(self, target: Target, value: Number, time: int | None = None) -> None:
        if not add_plain_sample(self.records, target.id, target.type, value, self.time if time is None else time):
            bits = target.bits(value)
            self.add_record(target.id, self.time if time is None else checked_int64(time), bits)

    def add_record(self, series_id: int, time: int = 0, bits: int = 0) -> None:
        """Adds a result for the current row."""
        self.records += _RECORD.pack(current_row(), series_id, time, bits)
