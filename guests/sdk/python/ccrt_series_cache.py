"""Keeps the text of numeric series, and the ids of the series that the author's results have made of them.

A *variant* is one combination of name, tags, meta and field that a result for a series has had.
"""

from collections.abc import Sequence
from sys import intern

from componentize_py_types import Err
from wit_world.imports import registry
from wit_world.imports import types as wit

from ccrt.model import TYPES, Message, to_edits
from ccrt_records import PACKERS, WHOLE_MESSAGE

# The most ids that are asked for on behalf of one series. Further variants go to the host whole.
_MAX_DERIVES = 16
# The size above which a series or a variant isn't kept.
_MAX_ENTRY_BYTES = 4096
# Estimates of the memory for a series or a variant, for each of its labels apart from the text, and for an id.
_ENTRY_BYTES = 300
_LABEL_BYTES = 40
_SLOT_BYTES = 8
# The number of sets of labels that are remembered for sharing.
_MAX_RECENT_LABELS = 256
# The host drops a result with this meta key, so a series that has the key differs from its own copy.
_DROPPED_KEY = "ccrt.dropped"


class Variant:
    """The text of a series with one numeric field, and the id under which its samples go to the host.

    The author never gets these dictionaries, which other series may share. An input series is the first in the linked
    list of its variants. It has the same class, because the interpreter is fastest if each line sees only one.
    """

    __slots__ = ("derives_left", "id", "key", "meta", "name", "next", "pack", "size", "tags", "type")

    def __init__(self, name: str, tags: dict[str, str], meta: dict[str, str], key: str, value_type: type) -> None:
        self.id = WHOLE_MESSAGE
        """This stays `WHOLE_MESSAGE` if results with this text must go to the host whole."""
        self.name = intern(name)
        self.tags = tags
        self.meta = meta
        self.key = intern(key)
        self.type = value_type
        self.pack = PACKERS[value_type]
        self.next: Variant | None = None
        """The next variant of the same input series."""
        self.derives_left = 0
        """For an input series, the number of ids that may still be asked for."""
        self.size = _estimate_size(self)
        """The bytes that it takes to keep this. For an input series, that includes its variants."""


def _estimate_size(variant: Variant) -> int:
    """Returns the bytes that it takes to keep a series or a variant, if none of it is shared."""
    tags = variant.tags
    meta = variant.meta
    text = "".join([variant.name, variant.key, *tags, *tags.values(), *meta, *meta.values()])
    return _ENTRY_BYTES + _LABEL_BYTES * (len(tags) + len(meta)) + len(text)


class SeriesCache:
    """The series whose text the guest keeps. It exceeds its largest size so far only while `may_grow` is set."""

    def __init__(self) -> None:
        # The series, indexed by id. The last entry is always `None`, for the id of a whole message, which reads as -1.
        self._by_id: list[Variant | None] = [None]
        self.may_grow = False
        self._size = 0
        self._largest_size = 0
        # By their keys and values, the labels of recent series.
        self._recent_labels: dict[tuple[str, ...], dict[str, str]] = {}

    def look_up_all(self, ids: Sequence[int]) -> list[Variant | None]:
        """Returns the series that are kept for these signed ids.

        In this tight loop the cache misses overlap, whereas handling the rows would wait for each in turn.
        """
        by_id = self._by_id
        try:
            return [by_id[series_id] for series_id in ids]
        except IndexError:
            return [by_id[series_id] if series_id < len(by_id) else None for series_id in ids]

    def load(self, series_id: int) -> Variant:
        """Returns a series. Unless it is kept, this gets its text from the host, and keeps it if there is room."""
        added_slots = max(series_id + 2 - len(self._by_id), 0)
        if not added_slots and (known := self._by_id[series_id]):
            return known

        given = registry.describe(series_id)
        tags = {label.key: label.value for label in given.tags}
        meta = {label.key: label.value for label in given.meta}
        [field] = given.fields
        series = Variant(given.name, tags, meta, field.key, TYPES[field.value_type.value])
        if _DROPPED_KEY in meta:
            return series
        series.id = series_id
        if series.size <= _MAX_ENTRY_BYTES and self._reserve(series.size + added_slots * _SLOT_BYTES):
            self._share_labels(series)
            self._by_id += [None] * added_slots
            self._by_id[series_id] = series
            series.derives_left = _MAX_DERIVES
        return series

    def forget(self, series_id: int) -> None:
        """Forgets a series and its variants, if they were kept."""
        if series_id < len(self._by_id) and (series := self._by_id[series_id]):
            self._size -= series.size
            self._by_id[series_id] = None

    def find_variant(self, series: Variant, result: Message) -> Variant | None:
        """Returns the variant for a result with one field, and derives it if it is new. `None` means it has no id."""
        [(key, value)] = result.fields.items()
        if type(value) not in PACKERS or type(key) is not str:
            return None
        name = str(result.name)
        tags = {str(label): str(text) for label, text in result.tags.items()}
        meta = {str(label): str(text) for label, text in result.meta.items()}
        variant: Variant | None = series
        while variant:
            has_same_labels = variant.name == name and variant.tags == tags and variant.meta == meta
            if has_same_labels and variant.key == key and variant.type is type(value):
                return variant
            variant = variant.next
        return self._derive(series, Variant(name, tags, meta, key, type(value))) if series.derives_left else None

    def _derive(self, series: Variant, variant: Variant) -> Variant | None:
        """Gets an id for a new variant, and keeps it."""
        if variant.size > _MAX_ENTRY_BYTES or not self._reserve(variant.size):
            return None

        name = None if variant.name == series.name else variant.name
        edits = to_edits(name, _changes(series.tags, variant.tags), _changes(series.meta, variant.meta), None)
        if variant.key != series.key or variant.type is not series.type:
            edits.append(wit.Edit_SetField(wit.FieldType(variant.key, wit.ValueType(TYPES.index(variant.type)))))

        # A refusal counts too, so that a series doesn't ask in vain for each of its messages.
        series.derives_left -= 1
        try:
            variant.id = registry.derive(series.id, edits)
        except Err:
            self._size -= variant.size
            return None
        self._share_labels(variant)
        variant.next = series.next
        series.next = variant
        series.size += variant.size
        return variant

    def _reserve(self, size: int) -> bool:
        """Adds to the cache's size, and returns `True`, if there is room."""
        if self._size + size > self._largest_size:
            if not self.may_grow:
                return False
            self._largest_size = self._size + size
        self._size += size
        return True

    def _share_labels(self, variant: Variant) -> None:
        variant.tags = self._share(variant.tags)
        variant.meta = self._share(variant.meta)

    def _share(self, labels: dict[str, str]) -> dict[str, str]:
        """Returns equal labels in the same order, which other series probably have too. That saves cache misses."""
        shared = self._recent_labels.get((*labels, *labels.values()))
        if shared is None:
            if len(self._recent_labels) == _MAX_RECENT_LABELS:
                self._recent_labels.clear()
            shared = {intern(key): intern(value) for key, value in labels.items()}
            self._recent_labels[(*shared, *shared.values())] = shared
        return shared


def _changes(before: dict[str, str], after: dict[str, str]) -> dict[str, str | None]:
    """Returns the changes that turn the labels `before` into `after`."""
    if after == before:
        return {}
    changes: dict[str, str | None] = {key: value for key, value in after.items() if before.get(key) != value}
    for key in before:
        if key not in after:
            changes[key] = None
    return changes
