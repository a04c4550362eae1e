"""Implements the exports of an aggregator. An exception is a trap, since a partial aggregate is a wrong one."""

from collections.abc import Callable

from wit_world import exports
from wit_world.exports.aggregate import Interval
from wit_world.imports import types as wit

from ccrt import Number, Results, Series, Target
from ccrt_lifecycle import Lifecycle, instance

__all__ = ["Aggregate", "Lifecycle"]

# By id, each selected series: its target, which knows its type, and the author's function for its samples.
_observers: dict[int, tuple[Target, Callable[[Number, int], None]]] = {}


class Aggregate(exports.Aggregate):
    """Passes series and samples to the author's `Aggregator`."""

    def select(self, candidates: list[wit.Candidate]) -> list[bool]:
        for candidate in candidates:
            series = Series(candidate)
            observer = instance().select(series)
            if observer:
                _observers[candidate.id] = (Target(candidate.id, series.number_type or float), observer)
        return [candidate.id in _observers for candidate in candidates]

    def aggregate(self, interval: Interval, samples: wit.Columns) -> wit.Results:
        for series_id, time, bits in zip(samples.ids, samples.times, samples.values, strict=True):
            source, observer = _observers[series_id]
            observer(source.value(bits), time)
        results = Results(interval.start)
        instance().finish(results, interval.end)
        return results.to_wit()

    def retire(self, ids: list[int]) -> None:
        for series_id in ids:
            del _observers[series_id]
