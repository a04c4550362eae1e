//! Where in the tree each series of the table goes. That is worked out once for each.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::Arc;

use ccrt_message::{Series, SeriesId, SeriesMap, SeriesTable, ValueType};
use foldhash::{HashMap, HashSet};

use crate::disk::{Numbered, Record};
use crate::memory::{Host, HostName, Key, NO_HINT, Place, Sample};
use crate::store::Shared;

/// How many unconfigured metrics the log names.
const NAMED_UNCONFIGURED: usize = 1000;

/// For a series that has its own tag `cluster`.
const ANY_CLUSTER: u32 = u32::MAX;

pub(super) enum Rejection {
    Unconfigured,
    Refused(Cow<'static, str>),
}

impl<T: Into<Cow<'static, str>>> From<T> for Rejection {
    fn from(reason: T) -> Self {
        Self::Refused(reason.into())
    }
}

/// Positions in the lists of [`Targets`], and in the host.
#[derive(Clone, Copy, Default)]
struct Address {
    host: u32,
    metric: u32,
    place: u32,
    hint: u32,
    /// The default cluster for which this holds.
    cluster: u32,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    #[default]
    Unknown,
    Unconfigured,
    Admitted,
}

/// Gives each key a position in a list.
struct List<K, T> {
    positions: HashMap<K, u32>,
    items: Vec<T>,
}

impl<K, T> Default for List<K, T> {
    fn default() -> Self {
        Self { positions: HashMap::default(), items: Vec::new() }
    }
}

impl<K: Eq + Hash, T> List<K, T> {
    fn position(&mut self, key: K, make: impl FnOnce(&K) -> T) -> u32 {
        *self.positions.entry(key).or_insert_with_key(|key| {
            self.items.push(make(key));
            self.items.len() as u32 - 1
        })
    }
}

pub(super) struct Targets {
    shared: Arc<Shared>,
    known: SeriesMap<(Standing, Address)>,
    hosts: List<HostName, Arc<Host>>,
    /// With their frequencies.
    metrics: List<String, Numbered<(Arc<str>, i64)>>,
    places: List<Place, Numbered<Place>>,
    clusters: List<String, String>,
    default_cluster: u32,
    has_retired: bool,
    /// Series that are admitted, and that the tree doesn't count yet.
    newcomers: usize,
    unconfigured: HashSet<String>,
}

impl Targets {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let (known, hosts, metrics, places, clusters, unconfigured) = Default::default();
        Self {
            shared,
            known,
            hosts,
            metrics,
            places,
            clusters,
            default_cluster: 0,
            has_retired: false,
            newcomers: 0,
            unconfigured,
        }
    }

    /// Call it before each write.
    pub(super) fn set_default_cluster(&mut self, cluster: &str) {
        // One that is too long is refused whatever its end.
        self.default_cluster = self.clusters.position(format!("{cluster:.256}"), String::clone);
        self.newcomers = 0;
    }

    /// Makes sure that a series has an address.
    #[inline]
    pub(super) fn admit(&mut self, id: SeriesId, table: &SeriesTable) -> Result<(), Rejection> {
        match *self.known.entry(id) {
            (Standing::Admitted, Address { cluster, .. })
                if cluster == ANY_CLUSTER || cluster == self.default_cluster =>
            {
                Ok(())
            }
            (Standing::Unconfigured, _) => Err(Rejection::Unconfigured),
            _ => self.admit_new(id, table.get(id)),
        }
    }

    #[cold]
    fn admit_new(&mut self, id: SeriesId, series: &Series) -> Result<(), Rejection> {
        let Shared { options, tree, .. } = &*self.shared;
        let name = series.name();
        let Some(step) = options.frequency(name) else {
            if self.unconfigured.len() < NAMED_UNCONFIGURED && self.unconfigured.insert(format!("{name:.100}")) {
                tracing::warn!("the metric \"{name:.100}\" isn't among the \"metrics\", so it isn't stored");
            }
            self.known.entry(id).0 = Standing::Unconfigured;
            return Err(Rejection::Unconfigured);
        };
        if series.number_type().is_none_or(|kind| kind == ValueType::Bool)
            || series.fields().any(|field| field.0 != "value")
        {
            return Err("expected a number in the field \"value\", and no other field".into());
        }
        let tags = Tags::of(series);
        let host =
            HostName::new(tags.cluster.unwrap_or(&self.clusters.items[self.default_cluster as usize]), tags.host)?;
        let place = Place::from_tags(tags.levels).ok_or("a type and its id are longer than 255 bytes")?;
        let metric = self.metrics.position(name.into(), |name| Numbered::new((name.as_str().into(), step)));
        let key = Key { metric: self.metrics.items[metric as usize].name.0.clone(), place };
        if tree.find(&host).is_none_or(|host| host.read().get(&key).is_none()) {
            if tree.series() + self.newcomers >= options.max_series() {
                return Err("\"memory-cap\" has no room for another series".into());
            }
            self.newcomers += 1;
        }
        let address = Address {
            host: self.hosts.position(host, |name| tree.find_or_add(name)),
            metric,
            place: self.places.position(key.place, |place| Numbered::new(place.clone())),
            hint: NO_HINT,
            cluster: if tags.cluster.is_some() { ANY_CLUSTER } else { self.default_cluster },
        };
        *self.known.entry(id) = (Standing::Admitted, address);
        Ok(())
    }

    /// Makes the record for samples of admitted series.
    pub(super) fn encode(&mut self, samples: &[(SeriesId, Sample)], record: &mut Record) {
        let mut current = None;
        record.begin();
        for &(id, sample) in samples {
            let Address { host, metric, place, .. } = self.known.entry(id).1;
            if current.replace(host) != Some(host) {
                record.host(&self.hosts.items[host as usize].name);
            }
            record.sample(&mut self.metrics.items[metric as usize], &mut self.places.items[place as usize], sample);
        }
    }

    /// Puts samples of admitted series in memory, with one lock for each run of a host.
    pub(super) fn store(&mut self, mut samples: &[(SeriesId, Sample)]) {
        while let Some(&(first, _)) = samples.first() {
            let host = self.known.entry(first).1.host;
            let length = samples.iter().take_while(|(id, _)| self.known.entry(*id).1.host == host).count();
            let run;
            (run, samples) = samples.split_at(length);
            self.hosts.items[host as usize].change(|contents| {
                for (id, _) in run.iter() {
                    contents.prefetch(self.known.entry(*id).1.hint);
                }
                for &(id, sample) in run {
                    let (_, address) = self.known.entry(id);
                    let (metric, step) = &self.metrics.items[address.metric as usize].name;
                    contents.put(
                        &mut address.hint,
                        metric,
                        &self.places.items[address.place as usize].name,
                        *step,
                        sample,
                    );
                }
            });
        }
        self.newcomers = 0;
    }

    pub(super) fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids.iter() {
            self.known.entry(id).0 = Standing::Unknown;
        }
        self.has_retired = true;
    }

    /// Starts over, if any series has been retired. Call it between writes.
    pub(super) fn forget_unused_names(&mut self) {
        if self.has_retired || self.clusters.items.len() > NAMED_UNCONFIGURED {
            *self = Self { unconfigured: std::mem::take(&mut self.unconfigured), ..Self::new(self.shared.clone()) };
        }
    }
}

/// The tags that place a series in the tree.
#[derive(Default)]
struct Tags<'a> {
    cluster: Option<&'a str>,
    host: &'a str,
    levels: [(&'a str, &'a str); Place::MAX_DEPTH],
}

impl<'a> Tags<'a> {
    fn of(series: &'a Series) -> Self {
        let mut tags = Self::default();
        for (key, value) in series.tags() {
            match key {
                "cluster" => tags.cluster = Some(value),
                "host" | "hostname" => tags.host = value,
                "type" if value != "node" => tags.levels[0].0 = value,
                "type-id" => tags.levels[0].1 = value,
                "stype" => tags.levels[1].0 = value,
                "stype-id" => tags.levels[1].1 = value,
                _ => {}
            }
        }
        tags
    }
}
