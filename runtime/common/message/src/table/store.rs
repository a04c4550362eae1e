//! Holds the series of a series table, so that their text is stored once however many hosts send it.
//!
//! The nodes of a cluster all send the same series, apart from the host name. So a series with a host name is stored as
//! two numbers: one for its *template*, which is the same series without the host name, and one for the host name. A
//! million series of 5,000 nodes then have the text of 200 templates and 5,000 names.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;

use super::SeriesId;
use super::text_pool::{HASHER, PooledText, TextPool, TextPoolEntry};
use crate::Series;

/// The `host` of a [`SeriesParts`] whose position is free.
const NO_HOST: u32 = u32::MAX;

/// The value of the tag [`HOST_TAG`](crate::HOST_TAG), which all series of one host share.
#[derive(Debug)]
pub(crate) struct SeriesHostName {
    pub(crate) text: Arc<str>,
    /// `true` if line protocol has the text as it is, without an escape.
    pub(crate) is_plain: bool,
}

impl SeriesHostName {
    /// Returns `true` if `byte` is valid in a host name, and is never escaped.
    #[inline]
    pub(crate) fn is_plain_byte(byte: u8) -> bool {
        !matches!(byte, 0..=b' ' | b',' | b'=' | b'\\' | 0x7f)
    }
}

impl PooledText for SeriesHostName {
    fn text(&self) -> &str {
        &self.text
    }
}

impl PooledText for Series {
    fn text(&self) -> &str {
        self.packed()
    }
}

/// The stored form of a series with a host name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SeriesParts {
    template: SeriesId,
    /// The position in [`SeriesStore::hosts`], or [`NO_HOST`].
    host: u32,
}

impl SeriesParts {
    #[inline]
    fn hash(self) -> u64 {
        HASHER.hash_one((self.template.position() as u64) << 32 | u64::from(self.host))
    }
}

/// The series of a table, by id. The store inserts and removes when it is told to, and knows no bound.
#[derive(Debug, Default)]
pub(super) struct SeriesStore {
    /// The series without a host name, which serve as templates too.
    templates: TextPool<Series>,
    hosts: TextPool<SeriesHostName>,
    /// The series with a host name.
    hosted: Vec<SeriesParts>,
    free_hosted_positions: Vec<u32>,
    /// The ids of the series in `hosted`, found by the hash of their parts.
    hosted_index: HashTable<SeriesId>,
    /// The number of series without a host name that aren't the template of any series.
    unused_templates: usize,
    /// The sum of all series' [sizes](Self::size). Later stages may hold each series' text whole, so the sum takes no
    /// account of the sharing.
    bytes: usize,
}

impl SeriesStore {
    /// Returns the number of series. A template counts only while no series uses it.
    pub(super) fn len(&self) -> usize {
        self.hosted_index.len() + self.unused_templates
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the ids of the series that count for [`len`](Self::len), which are those that may be removed.
    pub(super) fn removable_ids(&self) -> impl Iterator<Item = SeriesId> {
        let hosted = self.hosted.iter().enumerate().filter(|(_, parts)| parts.host != NO_HOST);
        let unused_templates = self.templates.iter().filter(|(_, entry)| entry.users == 0);
        let hosted_ids = hosted.map(|(position, _)| SeriesId::with_host(position));
        hosted_ids.chain(unused_templates.map(|(position, _)| SeriesId::without_host(position)))
    }

    /// Returns the id of a series' template, which is `id` itself if the series has no host name.
    #[inline]
    pub(super) fn template(&self, id: SeriesId) -> SeriesId {
        if id.has_host() { self.hosted[id.position()].template } else { id }
    }

    /// Returns the template and the host name of a series, or `None` if it has no host name or `id` isn't in use.
    #[inline]
    pub(super) fn parts(&self, id: SeriesId) -> Option<(SeriesId, &SeriesHostName)> {
        if !id.has_host() {
            return None;
        }
        let parts = self.hosted.get(id.position())?;
        Some((parts.template, &self.hosts.get(parts.host as usize)?.value))
    }

    /// Returns the entry of a series' template.
    #[inline]
    #[expect(clippy::expect_used, reason = "a retired id is a bug in the host, never input")]
    pub(super) fn template_entry(&self, id: SeriesId) -> &TextPoolEntry<Series> {
        self.templates.get(self.template(id).position()).expect("the series id is retired")
    }

    /// Returns the entry of a series' host name, or `None` if it has none.
    #[inline]
    pub(super) fn host_entry(&self, id: SeriesId) -> Option<&TextPoolEntry<SeriesHostName>> {
        if !id.has_host() {
            return None;
        }
        self.hosts.get(self.hosted[id.position()].host as usize)
    }

    /// Returns the number of bytes that a series' text takes as a whole [`Series`].
    pub(super) fn size(&self, id: SeriesId) -> usize {
        let host_size = self.host_entry(id).map_or(0, |host| Series::host_tag_size(&host.value.text));
        self.template_entry(id).value.size() + host_size
    }

    /// Returns a hash that a series has whatever its id is.
    pub(super) fn stable_hash(&self, id: SeriesId) -> u32 {
        let template_hash = self.template_entry(id).hash;
        match self.host_entry(id) {
            Some(host) => HASHER.hash_one((template_hash, host.hash)) as u32,
            None => template_hash,
        }
    }

    /// Returns the id of a series without a host name, and `true` if `make_series` had to make that series.
    pub(super) fn insert_template(&mut self, packed: &str, make_series: impl FnOnce() -> Series) -> (SeriesId, bool) {
        let (position, is_new) = self.templates.find_or_insert(packed, make_series);
        if is_new {
            self.unused_templates += 1;
            self.bytes += packed.len();
        }
        (SeriesId::without_host(position), is_new)
    }

    /// Returns the id of `template` on the host with the valid name `host`, and `true` if that series is new.
    pub(super) fn insert_on_host(&mut self, template: SeriesId, host: &str) -> (SeriesId, bool) {
        let make_host =
            || SeriesHostName { text: host.into(), is_plain: host.bytes().all(SeriesHostName::is_plain_byte) };
        let (position, _) = self.hosts.find_or_insert(host, make_host);
        self.insert_parts(SeriesParts { template, host: position as u32 })
    }

    /// Returns the id of `template` on the host of the series `other`, and `true` if that series is new.
    #[inline]
    pub(super) fn insert_on_host_of(&mut self, template: SeriesId, other: SeriesId) -> (SeriesId, bool) {
        self.insert_parts(SeriesParts { template, host: self.hosted[other.position()].host })
    }

    #[inline]
    fn insert_parts(&mut self, parts: SeriesParts) -> (SeriesId, bool) {
        match self.hosted_index.find(parts.hash(), |id| self.hosted[id.position()] == parts) {
            Some(&id) => (id, false),
            None => (self.insert_new_parts(parts), true),
        }
    }

    fn insert_new_parts(&mut self, parts: SeriesParts) -> SeriesId {
        let id = match self.free_hosted_positions.pop() {
            Some(position) => {
                self.hosted[position as usize] = parts;
                SeriesId::with_host(position as usize)
            }
            None => {
                self.hosted.push(parts);
                SeriesId::with_host(self.hosted.len() - 1)
            }
        };
        self.hosted_index.insert_unique(parts.hash(), id, |id| self.hosted[id.position()].hash());

        if let Some(host) = self.hosts.get_mut(parts.host as usize) {
            host.users += 1;
        }
        if let Some(template) = self.templates.get_mut(parts.template.position()) {
            if template.users == 0 {
                self.unused_templates -= 1;
                self.bytes -= template.value.size();
            }
            template.users += 1;
        }
        self.bytes += self.size(id);
        id
    }

    /// Removes a series that is [removable](Self::removable_ids). Returns its template if that is now removable too.
    pub(super) fn remove(&mut self, id: SeriesId) -> Option<SeriesId> {
        self.bytes -= self.size(id);
        if !id.has_host() {
            self.templates.remove(id.position());
            self.unused_templates -= 1;
            return None;
        }

        let parts = self.hosted[id.position()];
        if let Ok(element) = self.hosted_index.find_entry(parts.hash(), |&other| other == id) {
            element.remove();
        }
        self.hosted[id.position()].host = NO_HOST;
        self.free_hosted_positions.push(id.position() as u32);

        let host = self.hosts.get_mut(parts.host as usize)?;
        host.users -= 1;
        if host.users == 0 {
            self.hosts.remove(parts.host as usize);
        }

        let template = self.templates.get_mut(parts.template.position())?;
        template.users -= 1;
        if template.users > 0 {
            return None;
        }
        self.unused_templates += 1;
        self.bytes += template.value.size();
        Some(parts.template)
    }
}
