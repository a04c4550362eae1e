"""Reads which labels the author's plan depends on, and fails a plan that reads any other."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn, cast

from wit_world.exports.shared_plans import Dependencies

from ccrt import Processor, Series

undeclared_reads: list[str] = []
"""The reason to fail for the first read of an undeclared label. It counts even if the author catches the exception."""


class UndeclaredLabelError(Exception):
    """Says that a plan has read a label that it hasn't declared."""


def raise_undeclared_read() -> None:
    """Raises the exception for the recorded read, if there is one, and forgets the read."""
    if undeclared_reads:
        raise UndeclaredLabelError(undeclared_reads.pop())


def read_dependencies(guest: Any) -> Dependencies | None:
    """Returns what the guest's plan depends on, or `None` if it may read all labels."""
    if getattr(getattr(guest, "plan", None), "__func__", None) is Processor.plan:
        return Dependencies([], [], False)
    tags = getattr(guest, "plan_tags", None)
    meta = getattr(guest, "plan_meta", None)
    if tags is None and meta is None:
        return None
    return Dependencies(
        _to_keys("plan_tags", tags), _to_keys("plan_meta", meta), bool(getattr(guest, "stateless", False))
    )


def _to_keys(attribute: str, keys: Iterable[str] | None) -> list[str]:
    if isinstance(keys, str):
        raise TypeError(f"{attribute} must be a list of keys, such as [{keys!r}]")
    return [str(key) for key in keys or ()]


def restrict_labels(series: Series, dependencies: Dependencies) -> None:
    """Replaces the series' tags and meta by mappings in which only the declared keys can be read."""
    series.tags = cast(dict[str, str], _DeclaredLabels(series.tags, dependencies.tags, "tag", "plan_tags"))
    series.meta = cast(dict[str, str], _DeclaredLabels(series.meta, dependencies.meta, "meta entry", "plan_meta"))


class _DeclaredLabels(Mapping[str, str]):
    """The tags or the meta of a shared plan. It isn't a `dict`, whose content the interpreter may read directly."""

    def __init__(self, labels: dict[str, str], declared_keys: list[str], noun: str, attribute: str) -> None:
        self._labels = labels
        self._declared_keys = declared_keys
        self._noun = noun
        self._attribute = attribute

    def __getitem__(self, key: str) -> str:
        if key not in self._declared_keys:
            _fail(f'the plan reads the {self._noun} "{key}", which it hasn\'t declared; add it to {self._attribute}')
        return self._labels[key]

    def _read_all(self, *_: object) -> NoReturn:
        _fail(
            f"the plan reads every {self._noun} at once, but has only those in {self._attribute}; "
            "read each by its key, or remove plan_tags and plan_meta"
        )

    def __iter__(self) -> Iterator[str]:
        self._read_all()

    # `Mapping` builds its other methods on the two above. The rest are those with which a `dict` is read as a whole.
    __len__ = __repr__ = __reversed__ = __or__ = __ror__ = __reduce_ex__ = copy = _read_all


def _fail(reason: str) -> NoReturn:
    if not undeclared_reads:
        undeclared_reads.append(reason)
    raise UndeclaredLabelError(reason)
