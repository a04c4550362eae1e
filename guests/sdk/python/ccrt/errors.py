"""Converts the errors of the host's functions to Python's."""

from wit_world.imports import capability

_ERROR_CLASSES: dict[capability.ErrorKind, type[OSError]] = {
    capability.ErrorKind.DENIED: PermissionError,
    capability.ErrorKind.NOT_FOUND: FileNotFoundError,
    capability.ErrorKind.TIMED_OUT: TimeoutError,
}


def to_os_error(error: capability.Error) -> OSError:
    """Returns the `OSError` of the same kind as an error of the host."""
    return _ERROR_CLASSES.get(error.kind, OSError)(error.message)
