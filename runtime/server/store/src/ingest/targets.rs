//! Maps each series of the parser's table to its target: a host, metric and level path in memory.
//!
//! The target is worked out and checked once, when the series is *admitted*. After that, logging and
//! storing a sample needs only lookups by index, and no hashing of names.
//!
//! A *level path* is the place of a series within its host, such as a socket or a core. A series is *retired* when
//! it leaves the parser's table. A write's *default cluster* is the cluster of its lines that have no tag
//! `cluster`.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::Arc;

use ccrt_message::{Series, SeriesId, SeriesMap, SeriesTable, ValueType};
use foldhash::{HashMap, HashSet};

use crate::disk::{LogRecordBuilder, LoggedMetric, NumberedName};
use crate::memory::{HostName, LevelPath, NO_POSITION_HINT, StoredHost, StoredSample, StoredSeriesKey};
use crate::state::StoreState;

/// The most unconfigured metrics that get a warning in the log.
const MAX_LOGGED_UNCONFIGURED_METRICS: usize = 1000;

/// The number of different default clusters above which all names are forgotten.
const MAX_DEFAULT_CLUSTERS: usize = 1000;

/// The [`SeriesTarget::default_cluster`] of a series with a tag `cluster`, whose target is valid in every write.
const ANY_DEFAULT_CLUSTER: u32 = u32::MAX;

/// The reason why a message isn't stored.
pub(super) enum SampleRejection {
    /// The message's metric isn't configured. The message is counted, and the sender gets no error.
    Unconfigured,
    /// The message is refused, and the sender is told this reason.
    Refused(Cow<'static, str>),
}

impl SampleRejection {
    pub(super) fn refused(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Refused(reason.into())
    }
}

/// A sample of an admitted series, which is ready to be logged and stored.
#[derive(Clone, Copy)]
pub(super) struct AcceptedSample {
    pub(super) series: SeriesId,
    pub(super) sample: StoredSample,
}

/// The state of a series' admission, which decides whether its next message needs the full check.
#[derive(Clone, Copy, Default, PartialEq)]
enum AdmissionState {
    /// The series is new or was refused, and is examined at its next message.
    #[default]
    Unknown,
    /// The series' metric isn't configured.
    Unconfigured,
    /// The series has a target.
    Admitted,
}

/// The destination of one series' samples. All fields but `state` are valid only once the series is admitted.
#[derive(Clone, Copy, Default)]
struct SeriesTarget {
    state: AdmissionState,
    /// The index in [`SeriesTargetTable::hosts`].
    host: u32,
    /// The index in [`SeriesTargetTable::metrics`].
    metric: u32,
    /// The index in [`SeriesTargetTable::paths`].
    path: u32,
    /// The position among the host's series at which this series was last found.
    position_hint: u32,
    /// The index of the default cluster for which the target is valid, or [`ANY_DEFAULT_CLUSTER`].
    default_cluster: u32,
}

/// A list with one item for each distinct key, so that a small index can stand for the key.
struct KeyedList<K, T> {
    indices: HashMap<K, u32>,
    items: Vec<T>,
}

impl<K, T> Default for KeyedList<K, T> {
    fn default() -> Self {
        Self { indices: HashMap::default(), items: Vec::new() }
    }
}

impl<K: Eq + Hash, T> KeyedList<K, T> {
    /// Returns the index of the item for `key`. If the key is new, `make_item` makes its item.
    fn index_or_insert(&mut self, key: K, make_item: impl FnOnce(&K) -> T) -> u32 {
        *self.indices.entry(key).or_insert_with_key(|key| {
            self.items.push(make_item(key));
            self.items.len() as u32 - 1
        })
    }
}

/// The ingest thread's cache of where in memory each series' samples go, through which the thread logs and stores
/// samples. It also holds the hosts and names that the targets refer to.
pub(super) struct SeriesTargetTable {
    state: Arc<StoreState>,
    targets: SeriesMap<SeriesTarget>,
    hosts: KeyedList<HostName, Arc<StoredHost>>,
    metrics: KeyedList<String, NumberedName<LoggedMetric>>,
    paths: KeyedList<LevelPath, NumberedName<LevelPath>>,
    /// The clusters that writes have given for their lines without a tag `cluster`.
    default_clusters: KeyedList<String, String>,
    /// The index of the current write's default cluster.
    default_cluster: u32,
    /// True if a series has been retired, so that the lists may hold names that nothing uses.
    has_retired_series: bool,
    /// The number of series that have been admitted, but that the tree won't count until their samples are stored.
    uncounted_series: usize,
    /// The unconfigured metrics that have had their warning.
    logged_unconfigured_metrics: HashSet<String>,
}

impl SeriesTargetTable {
    pub(super) fn new(state: Arc<StoreState>) -> Self {
        Self {
            state,
            targets: SeriesMap::default(),
            hosts: KeyedList::default(),
            metrics: KeyedList::default(),
            paths: KeyedList::default(),
            default_clusters: KeyedList::default(),
            default_cluster: 0,
            has_retired_series: false,
            uncounted_series: 0,
            logged_unconfigured_metrics: HashSet::default(),
        }
    }

    /// Prepares for a write whose lines without a tag `cluster` belong to `default_cluster`.
    pub(super) fn begin_write(&mut self, default_cluster: &str) {
        // A name of 256 characters is refused as too long whatever follows, so the rest needn't be kept.
        let name = format!("{default_cluster:.256}");
        self.default_cluster = self.default_clusters.index_or_insert(name, String::clone);
        self.uncounted_series = 0;
    }

    /// Makes sure that a series has a target for the current write, or says why it can't have one.
    #[inline]
    pub(super) fn admit(&mut self, id: SeriesId, table: &SeriesTable) -> Result<(), SampleRejection> {
        let SeriesTarget { state, default_cluster, .. } = *self.targets.entry(id);
        let is_valid_in_this_write = default_cluster == ANY_DEFAULT_CLUSTER || default_cluster == self.default_cluster;
        match state {
            AdmissionState::Admitted if is_valid_in_this_write => Ok(()),
            AdmissionState::Unconfigured => Err(SampleRejection::Unconfigured),
            AdmissionState::Admitted | AdmissionState::Unknown => self.admit_new(id, &table.get(id)),
        }
    }

    /// Checks a series' metric, fields and tags, and works out its target.
    #[cold]
    fn admit_new(&mut self, id: SeriesId, series: &Series) -> Result<(), SampleRejection> {
        let Some(step) = self.state.options.frequency(series.name()) else {
            self.warn_of_unconfigured_metric(series.name());
            self.targets.entry(id).state = AdmissionState::Unconfigured;
            return Err(SampleRejection::Unconfigured);
        };
        if !has_only_a_numeric_value(series) {
            return Err(SampleRejection::refused("expected a number in the field \"value\", and no other field"));
        }

        let tags = TargetTags::of(series);
        let cluster = tags.cluster.unwrap_or(&self.default_clusters.items[self.default_cluster as usize]);
        let host_name = HostName::new(cluster, tags.host).map_err(SampleRejection::refused)?;
        let Some(level_path) = LevelPath::from_tags(tags.type_name, tags.type_id, tags.subtype, tags.subtype_id) else {
            return Err(SampleRejection::refused("a type and its id are longer than 255 bytes"));
        };

        let metric = self.metrics.index_or_insert(series.name().into(), |name| {
            NumberedName::new(LoggedMetric { name: name.as_str().into(), step })
        });
        let key = StoredSeriesKey::new(self.metrics.items[metric as usize].value.name.clone(), level_path);
        self.reserve_series(&host_name, &key)?;

        let host = self.hosts.index_or_insert(host_name, |name| self.state.tree.find_or_add(name));
        let path = self.paths.index_or_insert(key.level_path, |path| NumberedName::new(path.clone()));
        *self.targets.entry(id) = SeriesTarget {
            state: AdmissionState::Admitted,
            host,
            metric,
            path,
            position_hint: NO_POSITION_HINT,
            default_cluster: if tags.cluster.is_some() { ANY_DEFAULT_CLUSTER } else { self.default_cluster },
        };
        Ok(())
    }

    /// Logs once that a metric isn't stored.
    fn warn_of_unconfigured_metric(&mut self, name: &str) {
        let logged = &mut self.logged_unconfigured_metrics;
        if logged.len() < MAX_LOGGED_UNCONFIGURED_METRICS && logged.insert(format!("{name:.100}")) {
            tracing::warn!("the metric \"{name:.100}\" isn't among the \"metrics\", so it isn't stored");
        }
    }

    /// Counts a series that memory doesn't have yet towards the limit of series, or refuses it at the limit.
    fn reserve_series(&mut self, host: &HostName, key: &StoredSeriesKey) -> Result<(), SampleRejection> {
        let StoreState { options, tree, .. } = &*self.state;
        let is_in_memory = tree.find(host).is_some_and(|host| host.read().get(key).is_some());
        if is_in_memory {
            return Ok(());
        }
        if tree.series_count() + self.uncounted_series >= options.max_series() {
            return Err(SampleRejection::refused("\"memory-cap\" has no room for another series"));
        }
        self.uncounted_series += 1;
        Ok(())
    }

    /// Builds the log's record for `samples` in `record`.
    pub(super) fn encode_record(&mut self, samples: &[AcceptedSample], record: &mut LogRecordBuilder) {
        record.begin();
        let mut current_host = None;
        for accepted in samples {
            let SeriesTarget { host, metric, path, .. } = *self.targets.entry(accepted.series);
            if current_host != Some(host) {
                current_host = Some(host);
                record.push_host(&self.hosts.items[host as usize].name);
            }
            let metric = &mut self.metrics.items[metric as usize];
            let path = &mut self.paths.items[path as usize];
            record.push_sample(metric, path, accepted.sample);
        }
    }

    /// Puts `samples` in memory. Consecutive samples of one host are stored under one lock.
    pub(super) fn store_in_memory(&mut self, samples: &[AcceptedSample]) {
        let mut remaining = samples;
        while let Some(first) = remaining.first() {
            let host = self.targets.entry(first.series).host;
            let run_length = remaining.iter().take_while(|next| self.targets.entry(next.series).host == host).count();
            let (run, rest) = remaining.split_at(run_length);
            self.store_in_host(host, run);
            remaining = rest;
        }
        self.uncounted_series = 0;
    }

    /// Puts samples in memory that all belong to the host with the index `host`.
    #[inline]
    fn store_in_host(&mut self, host: u32, samples: &[AcceptedSample]) {
        self.hosts.items[host as usize].update(|host_series| {
            for accepted in samples {
                host_series.prefetch(self.targets.entry(accepted.series).position_hint);
            }
            for accepted in samples {
                let target = self.targets.entry(accepted.series);
                let metric = &self.metrics.items[target.metric as usize].value;
                let path = &self.paths.items[target.path as usize].value;
                host_series.put(&mut target.position_hint, &metric.name, path, metric.step, accepted.sample);
            }
        });
    }

    /// Forgets the targets of series that have left the table, because their ids will be given to other series.
    pub(super) fn retire(&mut self, ids: &[SeriesId]) {
        for &id in ids {
            self.targets.entry(id).state = AdmissionState::Unknown;
        }
        self.has_retired_series = true;
    }

    /// Forgets all targets and names if some names may be unused. Call this only between writes.
    ///
    /// The series that still send are admitted again at their next message.
    pub(super) fn forget_unused_names(&mut self) {
        if self.has_retired_series || self.default_clusters.items.len() > MAX_DEFAULT_CLUSTERS {
            let logged_unconfigured_metrics = std::mem::take(&mut self.logged_unconfigured_metrics);
            *self = Self { logged_unconfigured_metrics, ..Self::new(self.state.clone()) };
        }
    }
}

/// Returns true if the series' messages have a number in the field `value`, and no other field.
fn has_only_a_numeric_value(series: &Series) -> bool {
    let is_numeric = series.number_type().is_some_and(|value_type| value_type != ValueType::Bool);
    is_numeric && series.fields().all(|(name, _)| name == "value")
}

/// The tags that decide a series' target. An absent tag is empty, except for `cluster`.
#[derive(Default)]
struct TargetTags<'a> {
    /// The tag `cluster`. `None` means that the write's default cluster applies.
    cluster: Option<&'a str>,
    host: &'a str,
    /// The tag `type`. It is empty for the type `node`, which adds no level below the host.
    type_name: &'a str,
    type_id: &'a str,
    subtype: &'a str,
    subtype_id: &'a str,
}

impl<'a> TargetTags<'a> {
    fn of(series: &'a Series) -> Self {
        let mut tags = Self::default();
        for (key, value) in series.tags() {
            match key {
                "cluster" => tags.cluster = Some(value),
                "host" | "hostname" => tags.host = value,
                "type" if value != "node" => tags.type_name = value,
                "type-id" => tags.type_id = value,
                "stype" => tags.subtype = value,
                "stype-id" => tags.subtype_id = value,
                _ => {}
            }
        }
        tags
    }
}
