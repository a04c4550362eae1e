"""Implements `timer`, the export through which a processor gives results when no message comes."""

from wit_world import exports
from wit_world.exports.timer import Outcome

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


def lacks_base_class(guest: object) -> bool:
    """Returns whether the guest has what a `Timer` has, without being one."""
    return not isinstance(guest, ccrt.Timer) and hasattr(guest, "period") and hasattr(guest, "tick")


def _call_guest(method_name: str, time: int) -> Outcome:
    """Calls a method of the guest if the guest is a `Timer`."""
    results = ccrt.Results(time)
    failure = None
    if isinstance(instance(), ccrt.Timer):
        try:
            getattr(instance(), method_name)(results)
        except Exception as error:
            failure = explain(error)
    return Outcome(results.to_wit(), failure)


class Timer(exports.Timer):
    """Passes ticks and the flush to the author's `Timer`."""

    def period_ms(self) -> int | None:
        return read_period_ms(instance())

    def tick(self, time: int) -> Outcome:
        return _call_guest("tick", time)

    def flush(self, now: int) -> Outcome:
        return _call_guest("flush", now)
