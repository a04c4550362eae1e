"""Keeps the text of numeric series, and the ids of the series that the author's results have made of them.

A *variant* is one combination of name, tags, meta and field that a result for a series has had.
"""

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
# Estimates of the memory for a series or a variant, and for each of its labels, apart from their text.
_ENTRY_BYTES = 300
_LABEL_BYTES = 40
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
        self.by_id: dict[int, Variant] = {}
        self.may_grow = False
        self._size = 0
        self._largest_size = 0
        # By their keys and values, the labels of recent series.
        self._recent_labels: dict[tuple[str, ...], dict[str, str]] = {}

    def load(self, series_id: int) -> Variant:
        """Gets a series' text from the host, and keeps it if there is room."""
        given = registry.describe(series_id)
        tags = {label.key: label.value for label in given.tags}
        meta = {label.key: label.value for label in given.meta}
        [field] = given.fields
        series = Variant(given.name, tags, meta, field.key, TYPES[field.value_type.value])
        if _DROPPED_KEY in meta:
            return series
        series.id = series_id
        if self._has_room(series.size):
            self._keep(series)
            self.by_id[series_id] = series
            series.derives_left = _MAX_DERIVES
        return series

    def forget(self, series_id: int) -> None:
        """Forgets a series and its variants, if they were kept."""
        series = self.by_id.pop(series_id, None)
        if series:
            self._size -= series.size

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
        if not self._has_room(variant.size):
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
            return None
        self._keep(variant)
        variant.next = series.next
        series.next = variant
        series.size += variant.size
        return variant

    def _has_room(self, size: int) -> bool:
        return size <= _MAX_ENTRY_BYTES and (self.may_grow or self._size + size <= self._largest_size)

    def _keep(self, variant: Variant) -> None:
        """Adds a series or a variant to the cache's size, and lets it share its labels."""
        self._size += variant.size
        self._largest_size = max(self._largest_size, self._size)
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
