"""The row loop and the cache of series. They are written in C, and compiled to `ccrt_rows.abi3.so`."""

from ccrt import Handler, Number, Output, Target
from ccrt_samples import SamplesCall

def process_rows(
    call: SamplesCall,
    guest: object,
    handlers: list[tuple[Target, Handler, int] | None],
    undeclared_reads: list[str],
    output: Output,
    records: bytearray,
    ids: bytes,
    times: bytes,
    values: bytes,
    first_row: int,
    /,
) -> None:
    """Processes the rows of the three columns from `first_row` on, and appends their results to `records`.

    An exception ends the loop at the row that has raised it.
    """

def current_row() -> int:
    """Returns the index of the row that is being processed, or that has raised an exception."""

def add_plain_sample(records: bytearray, series_id: int, value_type: type, value: Number, time: int, /) -> bool:
    """Appends a result for the current row, unless an argument needs a conversion. Returns whether it has."""

def allow_cache_growth(is_allowed: bool, /) -> None:
    """Says whether the cache may exceed its largest size so far."""

def forget_cached_series(series_id: int, /) -> None:
    """Forgets the text of a series, and the ids that were derived from it."""
