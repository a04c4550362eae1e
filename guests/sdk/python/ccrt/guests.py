"""The base classes for the three kinds of guest, and the types of their answers."""

import enum
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from componentize_py_types import Err
from wit_world.imports import registry
from wit_world.imports import types as wit

from ccrt.model import Changes, Message, Number, Output, Series, Target, to_message, to_series

Config = dict[str, Any]
"""The module's `config`, parsed from JSON."""

Handler = Callable[[Number, int, Output], None]
"""A function that takes each sample of one series: its value, its time, and the output for its replacements."""


class ConfigError(ValueError):
    """Refuses the configuration, and points the operator to one of its keys."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Decision(enum.Enum):
    """What becomes of every message of a series."""

    KEEP = enum.auto()
    """The messages go on unchanged."""
    DROP = enum.auto()
    """The messages are dropped."""
    MESSAGES = enum.auto()
    """The messages go to `Processor.message`."""


@dataclass
class Rewrite:
    """A plan by which the host changes each message of the series, and scales its value by `multiply / divide`.

    An attribute that is `None` changes nothing. With `type`, the series has the one field `value`.
    """

    name: str | None = None
    tags: Changes | None = None
    meta: Changes | None = None
    type: "type | None" = None
    multiply: float = 1
    divide: float = 1


class Results:
    """Takes the results of one interval, round, tick or flush. Times are in nanoseconds since 1970."""

    def __init__(self, time: int) -> None:
        self.time = time
        """The start of this interval, or the time of this round, tick or flush."""
        self.baseline = False
        """Set this if a collector's rates are missing because there is no earlier round."""
        self._samples = Output()
        self._messages: list[wit.Message] = []

    def metric(
        self, name: str, value: Number, tags: dict[str, str] | None = None, meta: dict[str, str] | None = None
    ) -> None:
        """Adds a message with the one field `value`, at `self.time`."""
        self.push(Message(name, {"value": value}, self.time, tags or {}, meta or {}))

    def push(self, message: Message) -> None:
        """Adds any message."""
        self._messages.append(to_message(message))

    def sample(self, series: Target, value: Number, time: int | None = None) -> None:
        """Adds a sample of a declared series, by default at `self.time`. That is much cheaper than a message."""
        self._samples.push(series, value, self.time if time is None else time)

    @staticmethod
    def declare(
        name: str, tags: Mapping[str, str] | None = None, meta: Mapping[str, str] | None = None, type: type = float
    ) -> Target:
        """Declares a series for `sample`, which lasts until `release`. A refused series raises `ValueError`."""
        try:
            return Target(registry.declare(to_series(name, tags or {}, meta or {}, type)), type)
        except Err as error:
            raise ValueError(error.value) from None

    @staticmethod
    def release(series: Target) -> None:
        """Ends a declared series."""
        registry.release(series.id)

    def to_wit(self) -> wit.Results:
        """Returns the results in the form that the SDK passes to the host."""
        return wit.Results(self._samples.columns, self._messages)


class Base:
    """The constructor that all kinds of guest share."""

    def __init__(self, config: Config) -> None:
        """Takes the module's `config`. Raising an exception refuses the configuration."""


class Processor(Base):
    """Changes messages on their way.

    Override `message`, `plan` or both. After an exception, the operator's `on_error` applies.
    """

    plan_tags: Collection[str] | None = None
    """The keys of the tags that `plan` reads. Set this or `plan_meta` in the class or in the constructor.

    Series that agree in name, fields and the declared labels then share one plan, which makes new series much cheaper.
    A plan fails if it reads another label, or all labels at once. It may still set or remove any label.
    """
    plan_meta: Collection[str] | None = None
    """The keys of the meta entries that `plan` reads."""
    stateless: bool = False
    """Whether handlers remember nothing of earlier samples. A shared plan may return a handler only if this is set."""

    def plan(self, series: Series) -> Decision | Rewrite | Handler:
        """Decides once per series, from the series, the configuration and `ccrt.tables` alone.

        A `Decision` or a `Rewrite` runs at the host's speed. A function, for a numeric series,
        gets each of its samples.
        """
        return Decision.MESSAGES

    def message(self, message: Message) -> Message | Iterable[Message] | None:
        """Returns what replaces the message: the message itself, any others, or `None` to drop it.

        The message is yours to change and to keep. A result is cheap if it has one field that isn't text, and if the
        results for its series have no more than 16 different names and sets of labels.
        """
        return message


class Timer:
    """A second base class, for a processor that holds results back or has to notice silence.

    An exception in `tick` or `flush` is logged and counted. Results that were added before it still count.
    """

    period: float | None = None
    """The seconds between two calls of `tick`, or `None` for no such calls. Set it in the class or the constructor."""

    def tick(self, results: Results) -> None:
        """Adds the results that are due. It is called soon after `results.time`, a multiple of the period."""

    def flush(self, results: Results) -> None:
        """Adds all that is still held back. It is called at a stop, and before the guest is replaced."""


class Aggregator(Base):
    """Derives messages from the samples of each interval."""

    def select(self, series: Series) -> Callable[[Number, int], None] | None:
        """For a series that is wanted, returns the function that takes each value and time."""
        raise NotImplementedError

    def finish(self, results: Results, end: int) -> None:
        """Is called after the last sample of the interval from `results.time` to `end`."""
        raise NotImplementedError


class Collector(Base):
    """Reads a source through `ccrt.host`."""

    def collect(self, results: Results) -> None:
        """Is called once per period. Results that were added before an exception still count."""
        raise NotImplementedError
