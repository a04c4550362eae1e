"""Implements `samples`, the export through which the host sends a processor all its rows.

The output must be exactly what `numbers` and `messages` would give. So a result goes out under an id only if it is
plainly a number of a known variant, and the general path's conversion gets everything else, with all errors.
"""

from typing import Any

from wit_world import exports
from wit_world.exports import samples
from wit_world.imports import types as wit

from ccrt import Handler, Message, Number, Target, Unsigned
from ccrt.model import from_message, to_message
from ccrt_lifecycle import explain, instance
from ccrt_records import NO_RESULT, WHOLE_MESSAGE, RecordOutput, pack_bits
from ccrt_series_cache import SeriesCache, Variant
from ccrt_shared_plans import raise_undeclared_read, undeclared_reads

handlers: dict[int, tuple[Target, Handler]] = {}
"""By id, each series whose samples go to a handler: its target, and the author's function."""

_cache = SeriesCache()


class Samples(exports.Samples):
    """Passes each row to its series' handler, or as a message to the author's `Processor.message`."""

    def process(self, input: samples.Input) -> samples.Output:
        _cache.may_grow = input.cache_may_grow
        return _Call(input).run()

    def retire(self, ids: list[int]) -> None:
        for series_id in ids:
            handlers.pop(series_id, None)
            _cache.forget(series_id)


class _Call:
    """The input and the results of one call of `samples.process`."""

    def __init__(self, input: samples.Input) -> None:
        self.input = input
        self.signed_values = memoryview(input.values).cast("q")
        self.records: list[bytes] = []
        self.messages: list[wit.Message] = []

    def run(self) -> samples.Output:
        """Processes all rows. The usual cases are written out in the loop, since each call costs as much as a rule."""
        ids = memoryview(self.input.ids).cast("I")
        times = memoryview(self.input.times).cast("q")
        floats: Any = memoryview(self.input.values).cast("d")
        known_series = _cache.look_up_all(memoryview(self.input.ids).cast("i"))
        whole_inputs = iter(self.input.messages)
        guest = instance()
        new = object.__new__
        records = self.records
        output = RecordOutput(records)
        failures = []

        for row, series, time, value in zip(range(len(ids)), known_series, times, floats, strict=True):
            try:
                if series is None:
                    series_id = ids[row]
                    if series_id in handlers:
                        source, handler = handlers[series_id]
                        output.source = source
                        output.time = time
                        output.row = row
                        count_before = len(records)
                        handler(value if source.type is float else self.read_integer(row, source.type), time, output)
                        if undeclared_reads:
                            raise_undeclared_read()
                        if len(records) == count_before:
                            records.append(pack_bits(row, NO_RESULT, 0, 0))
                        continue
                    if series_id == WHOLE_MESSAGE:
                        self.add_answer(row, None, guest.message(from_message(next(whole_inputs))))
                        continue
                    series = _cache.load(series_id)

                if series.type is not float:
                    value = self.read_integer(row, series.type)
                message = new(Message)
                message.name = series.name
                message.fields = fields = {series.key: value}
                message.time = time
                message.tags = series.tags.copy()
                message.meta = series.meta.copy()
                answer = guest.message(message)

                if answer is not message:
                    self.add_answer(row, series, answer)
                elif not (
                    message.name is series.name
                    and message.tags == series.tags
                    and message.fields is fields
                    and fields.get(series.key) is value
                    and len(fields) == 1
                    and message.time is time
                    and message.meta == series.meta
                    and series.id != WHOLE_MESSAGE
                ):
                    self.add_result(row, series, message)
            except Exception as error:
                undeclared_reads.clear()
                failures.append(samples.RowFailure(row, explain(error)))
        return samples.Output(b"".join(records), self.messages, failures)

    def read_integer(self, row: int, value_type: type) -> Number:
        """Returns the value of a row whose series has integers or booleans."""
        signed = self.signed_values[row]
        if value_type is int:
            return signed
        return Unsigned(signed % 2**64) if value_type is Unsigned else bool(signed)

    def add_answer(self, row: int, series: Variant | None, answer: Any) -> None:
        """Adds the one message, several or none that replace a row. `series` is `None` unless it is numeric."""
        count_before = len(self.records)
        # The first test only saves time, since `isinstance` is slow when it fails.
        is_single = type(answer) is not list and isinstance(answer, Message)
        for result in (answer,) if is_single else answer or ():
            if series is None:
                self.add_whole(row, result)
            else:
                self.add_result(row, series, result)
        if len(self.records) == count_before:
            self.records.append(pack_bits(row, NO_RESULT, 0, 0))

    def add_result(self, row: int, series: Variant, result: Any) -> None:
        """Adds a result for a row of a numeric series, under an id if possible."""
        try:
            fields = result.fields
            variant: Variant | None = series
            while variant is not None:
                if variant.name == result.name and variant.tags == result.tags and variant.meta == result.meta:
                    value = fields.get(variant.key)
                    if type(value) is variant.type:
                        break
                variant = variant.next
            else:
                [value] = fields.values()
                variant = _cache.find_variant(series, result)

            # The difference is NaN unless the value is finite.
            if variant is not None and len(fields) == 1 and not value - value and type(result.time) is int:
                if variant.id != WHOLE_MESSAGE:
                    self.records.append(variant.pack(row, variant.id, result.time, value))
                    return
        except Exception:
            # The result is malformed or out of range. The general conversion decides what that means.
            pass
        self.add_whole(row, result)

    def add_whole(self, row: int, result: Message) -> None:
        """Adds a result with all its text."""
        self.messages.append(to_message(result))
        self.records.append(pack_bits(row, WHOLE_MESSAGE, 0, 0))
