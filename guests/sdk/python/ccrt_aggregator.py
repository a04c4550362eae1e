"""The exports of an aggregator. An exception is a trap, since a partial aggregate is a wrong one."""

from collections.abc import Callable

from wit_world import exports
from wit_world.exports.aggregate import Interval
from wit_world.imports import types as wit

from ccrt import Number, Results, Series, Target
from ccrt_lifecycle import Lifecycle, instance

__all__ = ["Aggregate", "Lifecycle"]

_observers: dict[int, tuple[Target, Callable[[Number, int], None]]] = {}


class Aggregate(exports.Aggregate):
    def select(self, candidates: list[wit.Candidate]) -> list[bool]:
        for candidate in candidates:
            series = Series(candidate)
            if observer := instance().select(series):
                _observers[candidate.id] = (Target(candidate.id, series.number_type or float), observer)
        return [candidate.id in _observers for candidate in candidates]

    def aggregate(self, interval: Interval, samples: wit.Columns) -> wit.Results:
        for series, time, bits in zip(samples.ids, samples.times, samples.values, strict=True):
            source, observer = _observers[series]
            observer(source.value(bits), time)
        results = Results(interval.start)
        instance().finish(results, interval.end)
        return results.to_wit()

    def retire(self, ids: list[int]) -> None:
        for series in ids:
            del _observers[series]
