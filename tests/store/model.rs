//! Compares queries with a naive model, across memory, restarts and the archive.
//!
//! The model is a map of all values that were written. A slot is the place of one sample in time, and a series' grid is
//! the evenly spaced times of its slots.

use std::collections::BTreeMap;

use ccrt_store::{
    Aggregation, MetricQuery, MetricStore, QueryRequest, StoreHooks, StoreOptions, StoredMetric, WriteBatch,
};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::servers::process::wait_for;

/// The time of slot 0, in Unix seconds. It is not a multiple of a slot's length.
const START: i64 = 1_700_000_007;

/// The time between two samples of a series.
const SLOT_SECONDS: i64 = 10;

/// The number of slots in which a write or a query may begin.
const TIME_SLOTS: i64 = 1300;

/// The name and the aggregation of each metric.
const METRICS: [(&str, Aggregation); 2] = [("sum", Aggregation::Sum), ("avg", Aggregation::Average)];

/// The parts of the host that can have a series: the tags of each, and its path in the store's tree.
const SERIES_PLACES: [(&str, &[&str]); 5] = [
    ("type=node", &[]),
    ("type=cpu,type-id=0", &["cpu0"]),
    ("type=cpu,type-id=1", &["cpu1"]),
    ("type=cpu,type-id=1,stype=x,stype-id=a", &["cpu1", "xa"]),
    ("type=cpu,type-id=1,stype=x,stype-id=b", &["cpu1", "xb"]),
];

/// One step of a random test, which is applied to the store and to the model. `metric` is an index into [`METRICS`],
/// and `place` and `path` are indexes into [`SERIES_PLACES`].
#[derive(Clone, Debug)]
enum ModelAction {
    /// Writes the values to consecutive slots, from the slot `first` on.
    Write { metric: usize, place: usize, first: i64, values: Vec<f64> },
    /// Archives the samples below a path that are older than `before` seconds after [`START`].
    Archive { before: i64, path: usize },
    /// Makes the store write its samples in memory to disk.
    Checkpoint,
    /// Closes the store and opens it again.
    Restart,
    /// Queries `length` slots from the slot `first` on. `depth` is 0 for the node, 1 for its CPUs, and 2 for their
    /// parts. If `aggregate` is true, the selected series are combined into one answer.
    Query { metric: usize, depth: usize, aggregate: bool, first: i64, length: i64 },
}

/// Returns a strategy for random sequences of actions.
fn action_sequences() -> impl Strategy<Value = Vec<ModelAction>> {
    let value = prop_oneof![(-9999..9999).prop_map(|minute_values| f64::from(minute_values) / 10.0), -1e9..1e9];
    let values = prop_oneof![vec(value.clone(), 1..5), vec(value, 1..600)];
    let action = prop_oneof![
        6 => (0..2usize, 0..5usize, 0..TIME_SLOTS, values).prop_map(|(metric, place, first, values)| ModelAction::Write { metric, place, first, values }),
        2 => (0..TIME_SLOTS * SLOT_SECONDS, 0..5usize).prop_map(|(before, path)| ModelAction::Archive { before, path }),
        1 => Just(ModelAction::Checkpoint),
        2 => Just(ModelAction::Restart),
        6 => (0..2usize, 0..3usize, any::<bool>(), -50..TIME_SLOTS, 1..TIME_SLOTS)
            .prop_map(|(metric, depth, aggregate, first, length)| ModelAction::Query { metric, depth, aggregate, first, length }),
    ];
    vec(action, 1..40)
}

/// A plain map of the values that were written, from which the test computes what the real store should answer. A key
/// is an index into [`METRICS`], an index into [`SERIES_PLACES`], and a slot.
type NaiveStoreModel = BTreeMap<(usize, usize, i64), f64>;

/// Returns the value that a query for `paths` should give in each slot. The value is the sum or the average of the
/// topmost series that have samples, at or below each path.
fn expected_values(
    model: &NaiveStoreModel,
    metric: usize,
    paths: &[&[&str]],
    slots: std::ops::Range<i64>,
) -> BTreeMap<i64, f64> {
    let samples = |place: usize| model.range((metric, place, slots.start)..(metric, place, slots.end));
    let mut all: BTreeMap<i64, Vec<f64>> = BTreeMap::new();
    for path in paths {
        let present: Vec<_> = (0..SERIES_PLACES.len())
            .filter(|&place| SERIES_PLACES[place].1.starts_with(path) && samples(place).next().is_some())
            .collect();
        let is_topmost = |place: &&usize| {
            !present
                .iter()
                .any(|above| above != *place && SERIES_PLACES[**place].1.starts_with(SERIES_PLACES[*above].1))
        };
        for ((_, _, slot), value) in present.iter().filter(is_topmost).flat_map(|&place| samples(place)) {
            all.entry(*slot).or_default().push(*value);
        }
    }

    let divisor = |values: &[f64]| if METRICS[metric].1 == Aggregation::Sum { 1.0 } else { values.len() as f64 };
    all.into_iter().map(|(slot, values)| (slot, values.iter().sum::<f64>() / divisor(&values))).collect()
}

/// Asserts that the store answers one query with the model's values and statistics.
fn assert_query_agrees(
    store: &MetricStore,
    model: &NaiveStoreModel,
    metric: usize,
    depth: usize,
    aggregate: bool,
    slots: std::ops::Range<i64>,
) {
    let query = MetricQuery {
        metric: METRICS[metric].0.into(),
        host: "h".into(),
        type_name: (depth > 0).then(|| "cpu".into()),
        type_ids: vec!["0".into(), "1".into()],
        subtype: (depth > 1).then(|| "x".into()),
        subtype_ids: vec!["a".into(), "b".into()],
        aggregate,
        ..MetricQuery::default()
    };

    let paths: Vec<_> = SERIES_PLACES.iter().map(|(_, path)| *path).filter(|path| path.len() == depth).collect();
    let groups = paths.chunks(if aggregate { paths.len() } else { 1 });
    let wanted: Vec<_> = groups
        .map(|paths| expected_values(model, metric, paths, slots.clone()))
        .filter(|values| !values.is_empty())
        .collect();

    let reply = store
        .query(&QueryRequest::new(
            "c",
            START + slots.start * SLOT_SECONDS..START + slots.end * SLOT_SECONDS - SLOT_SECONDS / 2,
            vec![query],
        ))
        .unwrap();
    let answers: Vec<_> = reply.results[0].iter().filter(|answer| !answer.avg.is_nan()).collect();
    assert_eq!(answers.len(), wanted.len());
    for (answer, wanted) in answers.into_iter().zip(wanted) {
        let found: BTreeMap<_, _> =
            (slots.start..).zip(answer.data.iter().copied()).filter(|(_, value)| !value.is_nan()).collect();
        assert_eq!((&found, &answer.error), (&wanted, &None));

        let values = || wanted.values().copied();
        let statistics = [
            values().sum::<f64>() / wanted.len() as f64,
            values().reduce(f64::min).unwrap(),
            values().reduce(f64::max).unwrap(),
        ];
        assert_eq!([answer.avg, answer.min, answer.max], statistics);
    }
}

/// Applies the actions to a new store and to the model, and then compares all of their samples.
fn run_actions(actions: Vec<ModelAction>) {
    let folder = tempfile::tempdir().unwrap();
    let metrics =
        METRICS.map(|(name, aggregation)| (name.into(), StoredMetric { frequency: SLOT_SECONDS, aggregation }));
    let options = StoreOptions {
        archive: Some(folder.path().join("archive")),
        ..StoreOptions::new(&folder.path().join("data"), metrics)
    };
    // A child process that another test has forked holds the store's file lock until it calls `exec`.
    let open = || wait_for("the lock", || MetricStore::open(options.clone(), StoreHooks::default()).ok());
    let mut store = open();
    let mut model = NaiveStoreModel::new();

    for action in actions {
        match action {
            ModelAction::Write { metric, place, first, values } => {
                let (name, _) = METRICS[metric];
                let (tags, _) = SERIES_PLACES[place];
                let line = |(slot, value): (i64, &f64)| {
                    // Only the first sample of a series decides its grid.
                    let jitter = if slot == first { 0 } else { slot % SLOT_SECONDS - SLOT_SECONDS / 2 };
                    format!(
                        "{name},cluster=c,hostname=h,{tags} value={value} {}\n",
                        START + slot * SLOT_SECONDS + jitter
                    )
                };
                let lines: String = (first..).zip(&values).map(line).collect();
                assert_eq!(store.write(WriteBatch::of(lines)).wait().unwrap().refused, 0);
                model.extend((first..).zip(values).map(|(slot, value)| ((metric, place, slot), value)));
            }
            ModelAction::Archive { before, path } => {
                let path = ["c", "h"].iter().chain(SERIES_PLACES[path].1).map(|name| (*name).into()).collect();
                store.free(vec![path], START + before).wait().unwrap();
            }
            ModelAction::Checkpoint => store.checkpoint().wait().unwrap(),
            ModelAction::Restart => {
                drop(store);
                store = open();
            }
            ModelAction::Query { metric, depth, aggregate, first, length } => {
                assert_query_agrees(&store, &model, metric, depth, aggregate, first..first + length)
            }
        }
    }

    // Compare both metrics at all three depths, without aggregation.
    for case in 0..6 {
        assert_query_agrees(&store, &model, case / 3, case % 3, false, 0..2 * TIME_SLOTS);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, max_shrink_iters: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn queries_agree_with_the_model(actions in action_sequences()) {
        run_actions(actions);
    }
}
