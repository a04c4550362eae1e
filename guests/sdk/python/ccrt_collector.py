"""Implements the exports of a collector."""

from wit_world import exports
from wit_world.exports.collect import Round

from ccrt import Results
from ccrt_lifecycle import Lifecycle, explain, instance

__all__ = ["Collect", "Lifecycle"]


class Collect(exports.Collect):
    """Runs the rounds of the author's `Collector`."""

    def collect(self, time: int) -> Round:
        results = Results(time)
        failure = None
        try:
            instance().collect(results)
        except Exception as error:
            failure = explain(error)
        return Round(results.to_wit(), failure, results.baseline)
