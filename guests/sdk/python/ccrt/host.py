"""The host's functions. A call without its grant raises `PermissionError`, and any other failure an `OSError`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from componentize_py_types import Err
from wit_world.imports import commands, files, http, log, readings, state, tcp
from wit_world.imports.node import hostname, hwthreads

from ccrt.errors import to_os_error
from ccrt.model import Message, from_message

__all__ = [
    "count",
    "fetch",
    "hostname",
    "hwthreads",
    "latest",
    "list_folder",
    "probe",
    "read",
    "read_text",
    "run",
    "state",
    "statfs",
]


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Raises an error of the host as the `OSError` of the same kind."""
    try:
        yield
    except Err as error:
        raise to_os_error(error.value) from None


def _milliseconds(seconds: float | None) -> int | None:
    return None if seconds is None else round(seconds * 1000)


def count(name: str, amount: int = 1) -> None:
    """Adds to one of the guest's own counters."""
    if not isinstance(amount, int) or not 0 <= amount < 2**64:
        raise ValueError(f"a counter can't grow by {amount!r}")
    log.count(str(name), amount)


def read(path: str) -> bytes:
    """Returns the content of a file in `grants.files`."""
    with _as_os_error():
        return files.read(path)


def read_text(path: str) -> str:
    """Returns the content of a file in `grants.files` as text. Bytes that aren't UTF-8 are replaced."""
    return read(path).decode(errors="replace")


def list_folder(path: str) -> list[str]:
    """Returns the names in a folder that lead to granted files."""
    with _as_os_error():
        return files.list_folder(path)


def statfs(path: str) -> files.Space:
    """Returns the size of the file system at a path in `grants.statfs`."""
    with _as_os_error():
        return files.statfs(path)


def run(name: str) -> commands.Finished:
    """Runs the command of this name in `grants.commands`."""
    with _as_os_error():
        return commands.run(name)


def fetch(
    url: str,
    method: str = "GET",
    headers: Mapping[str, str] | None = None,
    body: bytes = b"",
    timeout: float | None = None,
) -> http.Response:
    """Sends a request to an origin in `grants.http`. `timeout` is in seconds."""
    pairs = [http.Header(name, value) for name, value in (headers or {}).items()]
    with _as_os_error():
        return http.send(http.Request(method, url, pairs, body, _milliseconds(timeout)))


def probe(host: str, port: int, timeout: float | None = None) -> None:
    """Connects to a port in `grants.tcp`, and hangs up. `timeout` is in seconds."""
    with _as_os_error():
        tcp.probe(host, port, _milliseconds(timeout))


def latest(collector: str) -> list[Message]:
    """Returns the newest round of a native collector in `grants.collectors`."""
    with _as_os_error():
        return [from_message(message) for message in readings.latest(collector)]
