//! Notes the changes to a message's name and labels in one buffer, so that two lists can be compared in one step.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Display, Write};
use std::hash::{DefaultHasher, Hasher};
use std::rc::Rc;

use crate::{Edit, Label, Message};

/// The byte that ends a key or a value. It doesn't occur in UTF-8, so no text can be mistaken for it.
const END: u8 = 0xff;

/// The capacity with which a list begins, which is enough for a few changes.
const INITIAL_BYTES: usize = 64;

/// The number of lists that are remembered for sharing, and the length of the longest such list.
const RECENT_LIST_COUNT: usize = 256;
const MAX_RECENT_LIST_BYTES: usize = 256;

thread_local! {
    /// The buffer of the list that was dropped last. Using it again saves an allocation for each message.
    static SPARE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };

    /// The lists that were shared last, indexed by their hash.
    static RECENT_LISTS: RefCell<[Option<Rc<ChangeList>>; RECENT_LIST_COUNT]> =
        const { RefCell::new([const { None }; RECENT_LIST_COUNT]) };
}

/// The part of a message that a [`Change`] affects, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ChangeKind {
    Rename,
    SetTag,
    RemoveTag,
    SetMeta,
    RemoveMeta,
}

impl ChangeKind {
    /// All kinds, each at the index of its number.
    const ALL: [Self; 5] = [Self::Rename, Self::SetTag, Self::RemoveTag, Self::SetMeta, Self::RemoveMeta];
}

/// One change in a [`ChangeList`]. A renaming has no key, and a removal has no value.
pub(super) struct Change<'a> {
    pub(super) kind: ChangeKind,
    key: &'a str,
    pub(super) value: &'a str,
}

impl Change<'_> {
    pub(super) fn to_edit(&self) -> Edit {
        match self.kind {
            ChangeKind::Rename => Edit::Rename(self.value.into()),
            ChangeKind::SetTag => Edit::tag(self.key, self.value),
            ChangeKind::RemoveTag => Edit::RemoveTag(self.key.into()),
            ChangeKind::SetMeta => Edit::meta(self.key, self.value),
            ChangeKind::RemoveMeta => Edit::RemoveMeta(self.key.into()),
        }
    }

    pub(super) fn apply(&self, message: &mut Message) {
        let labels = match self.kind {
            ChangeKind::Rename => {
                message.name = self.value.into();
                return;
            }
            ChangeKind::SetTag | ChangeKind::RemoveTag => &mut message.tags,
            ChangeKind::SetMeta | ChangeKind::RemoveMeta => &mut message.meta,
        };
        labels.retain(|label| label.key != self.key);
        if matches!(self.kind, ChangeKind::SetTag | ChangeKind::SetMeta) {
            labels.push(Label::new(self.key, self.value));
        }
    }
}

/// The changes to one message, in order. Each is stored as its kind's number, its key, [`END`], its value and [`END`].
#[derive(Clone, Debug, Default)]
pub(super) struct ChangeList(Vec<u8>);

impl ChangeList {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns `true` if both lists have the same changes. WebAssembly's `memcmp` would go byte by byte.
    #[inline]
    pub(super) fn is_same(&self, other: &Self) -> bool {
        if self.0.len() != other.0.len() {
            return false;
        }
        let (Some(own_end), Some(other_end)) = (self.0.last_chunk::<8>(), other.0.last_chunk::<8>()) else {
            return self.0 == other.0;
        };
        let mut words = self.0.as_chunks::<8>().0.iter().zip(other.0.as_chunks::<8>().0);
        is_same_word(own_end, other_end) && words.all(|(own, other)| is_same_word(own, other))
    }

    /// Returns a copy of the list. Other series probably have the same copy, which saves memory and cache misses.
    pub(super) fn to_shared(&self) -> Rc<Self> {
        if self.0.len() > MAX_RECENT_LIST_BYTES {
            return Rc::new(self.clone());
        }
        let mut hasher = DefaultHasher::new();
        hasher.write(&self.0);
        RECENT_LISTS.with_borrow_mut(|lists| match &mut lists[hasher.finish() as usize % RECENT_LIST_COUNT] {
            Some(recent) if recent.is_same(self) => recent.clone(),
            slot => slot.insert(Rc::new(self.clone())).clone(),
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn push(&mut self, kind: ChangeKind, key: &str, value: impl Display) {
        if self.0.is_empty() {
            self.0 = SPARE_BUFFER.take();
            self.0.reserve(INITIAL_BYTES);
        }
        self.0.push(kind as u8);
        self.0.extend_from_slice(key.as_bytes());
        self.0.push(END);
        // Writing to a vector can't fail.
        let _ = write!(self, "{value}");
        self.0.push(END);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let mut parts = self.0.split(|&byte| byte == END);
        std::iter::from_fn(move || {
            let (&kind, key) = parts.next()?.split_first()?;
            let key = str::from_utf8(key).ok()?;
            let value = str::from_utf8(parts.next()?).ok()?;
            Some(Change { kind: ChangeKind::ALL[usize::from(kind)], key, value })
        })
    }

    /// Returns the value of the label `key` after these changes. `set` and `remove` are the kinds for tags, or for meta.
    #[inline]
    pub(super) fn label_after<'a>(
        &'a self,
        original: Option<&'a str>,
        key: &str,
        set: ChangeKind,
        remove: ChangeKind,
    ) -> Option<&'a str> {
        let mut value = original;
        for change in self.iter().filter(|change| change.key == key) {
            if change.kind == set {
                value = Some(change.value);
            } else if change.kind == remove {
                value = None;
            }
        }
        value
    }
}

impl Write for ChangeList {
    #[inline]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

impl Drop for ChangeList {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() == INITIAL_BYTES {
            self.0.clear();
            SPARE_BUFFER.set(std::mem::take(&mut self.0));
        }
    }
}

#[inline]
fn is_same_word(first: &[u8; 8], second: &[u8; 8]) -> bool {
    u64::from_ne_bytes(*first) == u64::from_ne_bytes(*second)
}
