"""Starts the author's guest, whatever its kind."""

import json
import traceback
from typing import Any

import guest
from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.lifecycle import Problem
from wit_world.imports import log

from ccrt import ConfigError

# The author's guest is the only item, once `start` has succeeded.
_started: list[Any] = []


def instance() -> Any:
    """Returns the instance of the author's class."""
    return _started[0]


def explain(error: Exception) -> str:
    """Returns `error` as a reason for the host.

    Unless it is an `OSError`, as a failed call of the host raises, it is also counted, and its traceback is logged.
    """
    if not isinstance(error, OSError):
        log.count("uncaught_exceptions", 1)
        # The first frame is the SDK's own, which caught the exception.
        frames = list(traceback.walk_tb(error.__traceback__))[1:]
        for frame, line in reversed(frames):
            file_name = frame.f_code.co_filename.rsplit("/")[-1]
            log.write(log.Level.DEBUG, f"    at {frame.f_code.co_qualname} ({file_name}:{line})")
    return f"{type(error).__name__}: {error}"


class Lifecycle(exports.Lifecycle):
    """Creates the author's guest from its configuration."""

    def start(self, config: str) -> list[Problem]:
        try:
            _started.append(guest.Guest(json.loads(config)))
        except ConfigError as error:
            raise Err(Problem(str(error), [error.key], False, None)) from None
        except Exception as error:
            raise Err(Problem(explain(error), [], False, None)) from None
        return []
