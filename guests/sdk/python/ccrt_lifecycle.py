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

_started: list[Any] = []


def instance() -> Any:
    return _started[0]


def explain(error: Exception, expected: type[Exception] | None = None) -> str:
    """The reason for the host. Where an unexpected exception came from goes to the log."""
    if expected is None or not isinstance(error, expected):
        log.count("uncaught_exceptions", 1)
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))[1:]):
            log.write(
                log.Level.DEBUG,
                f"    at {frame.f_code.co_qualname} ({frame.f_code.co_filename.rsplit('/')[-1]}:{line})",
            )
    return f"{type(error).__name__}: {error}"


class Lifecycle(exports.Lifecycle):
    def start(self, config: str) -> list[Problem]:
        try:
            _started.append(guest.Guest(json.loads(config)))
        except ConfigError as error:
            raise Err(Problem(str(error), [error.key], False, None)) from None
        except Exception as error:
            raise Err(Problem(explain(error), [], False, None)) from None
        return []
