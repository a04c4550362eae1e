"""Implements `timer`, the export through which a processor gives results when no message comes."""

from collections.abc import Callable

from wit_world import exports
from wit_world.imports import log
from wit_world.imports import types as wit

import ccrt
from ccrt_lifecycle import explain, instance

_MAX_PERIOD_MS = 2**32 - 1


def read_period_ms(guest: object) -> int | None:
    """Returns the guest's period in milliseconds, and raises an exception if it is invalid."""
    if not isinstance(guest, ccrt.Timer) or guest.period is None:
        return None
    if not isinstance(guest.period, int | float) or not guest.period > 0:
        raise ValueError(f"period must be a positive number of seconds or None, not {guest.period!r}")
    return round(min(guest.period * 1000, _MAX_PERIOD_MS))


def _collect_results(now: int, select_method: Callable[[ccrt.Timer], Callable[[ccrt.Results], None]]) -> wit.Results:
    """Calls a method of the guest if the guest is a `Timer`, and returns its results."""
    results = ccrt.Results(now)
    guest = instance()
    if isinstance(guest, ccrt.Timer):
        method = select_method(guest)
        try:
            method(results)
        except Exception as error:
            log.write(log.Level.ERROR, f"{method.__name__} failed: {explain(error)}")
    return results.to_wit()


class Timer(exports.Timer):
    """Passes ticks and the flush to the author's `Timer`."""

    def period_ms(self) -> int | None:
        return read_period_ms(instance())

    def tick(self, now: int) -> wit.Results:
        return _collect_results(now, lambda guest: guest.tick)

    def flush(self, now: int) -> wit.Results:
        return _collect_results(now, lambda guest: guest.flush)
