"""Implements `samples`, the export through which the host sends a processor all its rows.

The loop over the rows is in the extension `ccrt_rows`. It handles plain numbers of numeric series, and calls the
methods of `SamplesCall` for everything else. The output must be exactly what `numbers` and `messages` would give.
"""

from typing import Any

from wit_world import exports
from wit_world.exports import samples
from wit_world.imports import types as wit

import ccrt_rows
from ccrt import Handler, Message, Target
from ccrt.model import TYPES, from_message, to_message
from ccrt_lifecycle import explain, instance
from ccrt_records import NO_RESULT, WHOLE_MESSAGE, RecordOutput
from ccrt_shared_plans import raise_undeclared_read, undeclared_reads

handlers: list[tuple[Target, Handler, int] | None] = []
"""By id, each series whose samples go to a handler: its target, the author's function, and its index in `TYPES`."""

_ID_BYTES = 4


def add_handler(source: Target, handler: Handler) -> None:
    """Records that the samples of a series go to a handler."""
    handlers.extend([None] * (source.id + 1 - len(handlers)))
    handlers[source.id] = (source, handler, TYPES.index(source.type))


class Samples(exports.Samples):
    """Passes each row to its series' handler, or as a message to the author's `Processor.message`."""

    def process(self, input: samples.Input) -> samples.Output:
        ccrt_rows.allow_cache_growth(input.cache_may_grow)
        return SamplesCall(input).run()

    def retire(self, ids: list[int]) -> None:
        for series_id in ids:
            if series_id < len(handlers):
                handlers[series_id] = None
            ccrt_rows.forget_cached_series(series_id)


class SamplesCall:
    """The input and the results of one call of `samples.process`."""

    def __init__(self, input: samples.Input) -> None:
        self.input = input
        self.whole_inputs = iter(input.messages)
        self.output = RecordOutput()
        self.whole_results: list[wit.Message] = []

    def run(self) -> samples.Output:
        """Processes all rows. After a row has failed, the loop starts again at the next one."""
        records = self.output.records
        columns = (self.input.ids, self.input.times, self.input.values)
        failures = []
        row = 0
        while row < len(self.input.ids) // _ID_BYTES:
            try:
                ccrt_rows.process_rows(
                    self, instance(), handlers, undeclared_reads, self.output, records, *columns, row
                )
            except Exception as error:
                undeclared_reads.clear()
                failures.append(samples.RowFailure(ccrt_rows.current_row(), explain(error)))
            row = ccrt_rows.current_row() + 1
        return samples.Output(bytes(records), self.whole_results, failures)

    def process_whole(self) -> None:
        """Processes the current row, whose series isn't numeric."""
        answer = instance().message(from_message(next(self.whole_inputs)))
        count_before = len(self.whole_results)
        for result in (answer,) if isinstance(answer, Message) else answer or ():
            self.add_whole(result)
        if len(self.whole_results) == count_before:
            self.output.add_record(NO_RESULT)

    def add_whole(self, result: Message) -> None:
        """Adds a result for the current row, with all its text."""
        self.whole_results.append(to_message(result))
        self.output.add_record(WHOLE_MESSAGE)

    @staticmethod
    def to_plain(result: Any) -> Message | None:
        """Returns a copy of a result whose class, dictionaries and labels have exactly the usual types.

        `None` means that the result can't have an id.
        """
        try:
            [(key, value)] = result.fields.items()
            tags = {str(label): str(text) for label, text in result.tags.items()}
            meta = {str(label): str(text) for label, text in result.meta.items()}
            return Message(str(result.name), {key: value}, result.time, tags, meta)
        except Exception:
            # The result has several fields or is malformed. The general conversion decides what that means.
            return None

    # The row loop calls this after a handler, if `undeclared_reads` isn't empty.
    raise_undeclared_read = staticmethod(raise_undeclared_read)
