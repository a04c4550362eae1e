//! Compares queries with a naive model, across memory, restarts and the archive.

use std::collections::BTreeMap;

use ccrt_store::{
    Aggregation, MetricQuery, MetricStore, QueryRequest, StoreHooks, StoreOptions, StoredMetric, WriteBatch,
};
use proptest::collection::vec;
use proptest::prelude::*;

const START: i64 = 1_700_000_007;
const STEP: i64 = 10;
const SLOTS: i64 = 1300;

const METRICS: [(&str, Aggregation); 2] = [("sum", Aggregation::Sum), ("avg", Aggregation::Average)];

/// The tags of each place, and its path.
const PLACES: [(&str, &[&str]); 5] = [
    ("type=node", &[]),
    ("type=cpu,type-id=0", &["cpu0"]),
    ("type=cpu,type-id=1", &["cpu1"]),
    ("type=cpu,type-id=1,stype=x,stype-id=a", &["cpu1", "xa"]),
    ("type=cpu,type-id=1,stype=x,stype-id=b", &["cpu1", "xb"]),
];

#[derive(Clone, Debug)]
enum Step {
    Write {
        metric: usize,
        place: usize,
        first: i64,
        values: Vec<f64>,
    },
    Archive {
        before: i64,
        path: usize,
    },
    Checkpoint,
    Restart,
    /// With as many levels as `depth`.
    Query {
        metric: usize,
        depth: usize,
        aggregate: bool,
        first: i64,
        length: i64,
    },
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let value = prop_oneof![(-9999..9999).prop_map(|tenths| f64::from(tenths) / 10.0), -1e9..1e9];
    let values = prop_oneof![vec(value.clone(), 1..5), vec(value, 1..600)];
    let step = prop_oneof![
        6 => (0..2usize, 0..5usize, 0..SLOTS, values).prop_map(|(metric, place, first, values)| Step::Write { metric, place, first, values }),
        2 => (0..SLOTS * STEP, 0..5usize).prop_map(|(before, path)| Step::Archive { before, path }),
        1 => Just(Step::Checkpoint),
        2 => Just(Step::Restart),
        6 => (0..2usize, 0..3usize, any::<bool>(), -50..SLOTS, 1..SLOTS)
            .prop_map(|(metric, depth, aggregate, first, length)| Step::Query { metric, depth, aggregate, first, length }),
    ];
    vec(step, 1..40)
}

/// By metric, place and slot.
type Model = BTreeMap<(usize, usize, i64), f64>;

/// The values of the topmost series with samples at or below each path, combined.
fn expected(model: &Model, metric: usize, paths: &[&[&str]], slots: std::ops::Range<i64>) -> BTreeMap<i64, f64> {
    let samples = |place: usize| model.range((metric, place, slots.start)..(metric, place, slots.end));
    let mut all: BTreeMap<i64, Vec<f64>> = BTreeMap::new();
    for path in paths {
        let present: Vec<_> = (0..PLACES.len())
            .filter(|&place| PLACES[place].1.starts_with(path) && samples(place).next().is_some())
            .collect();
        let is_topmost = |place: &&usize| {
            !present.iter().any(|above| above != *place && PLACES[**place].1.starts_with(PLACES[*above].1))
        };
        for (key, value) in present.iter().filter(is_topmost).flat_map(|&place| samples(place)) {
            all.entry(key.2).or_default().push(*value);
        }
    }
    let divisor = |values: &[f64]| if METRICS[metric].1 == Aggregation::Sum { 1.0 } else { values.len() as f64 };
    all.into_iter().map(|(slot, values)| (slot, values.iter().sum::<f64>() / divisor(&values))).collect()
}

fn compare(
    store: &MetricStore,
    model: &Model,
    (metric, depth, aggregate): (usize, usize, bool),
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
    let paths: Vec<_> = PLACES.iter().map(|place| place.1).filter(|path| path.len() == depth).collect();
    let groups = paths.chunks(if aggregate { paths.len() } else { 1 });
    let wanted: Vec<_> =
        groups.map(|paths| expected(model, metric, paths, slots.clone())).filter(|values| !values.is_empty()).collect();
    let reply = store
        .query(&QueryRequest::new("c", START + slots.start * STEP..START + slots.end * STEP - STEP / 2, vec![query]))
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

fn run(steps: Vec<Step>) {
    let folder = tempfile::tempdir().unwrap();
    let metrics = METRICS.map(|(name, aggregation)| (name.into(), StoredMetric { frequency: STEP, aggregation }));
    let options = StoreOptions {
        archive: Some(folder.path().join("archive")),
        ..StoreOptions::new(&folder.path().join("data"), metrics)
    };
    // A child that another test is starting holds the lock until it executes.
    let open = || {
        crate::servers::process::wait_for("the lock", || MetricStore::open(options.clone(), StoreHooks::default()).ok())
    };
    let mut store = open();
    let mut model = Model::new();
    for step in steps {
        match step {
            Step::Write { metric, place, first, values } => {
                let name = METRICS[metric].0;
                let tags = PLACES[place].0;
                let line = |(slot, value): (i64, &f64)| {
                    // Only the first sample of a series decides its grid.
                    let jitter = if slot == first { 0 } else { slot % STEP - STEP / 2 };
                    format!("{name},cluster=c,hostname=h,{tags} value={value} {}\n", START + slot * STEP + jitter)
                };
                assert_eq!(
                    store
                        .write(WriteBatch::of((first..).zip(&values).map(line).collect::<String>()))
                        .wait()
                        .unwrap()
                        .refused,
                    0
                );
                model.extend((first..).zip(values).map(|(slot, value)| ((metric, place, slot), value)));
            }
            Step::Archive { before, path } => {
                let path = ["c", "h"].iter().chain(PLACES[path].1).map(|name| (*name).into()).collect();
                store.free(vec![path], START + before).wait().unwrap();
            }
            Step::Checkpoint => store.checkpoint().wait().unwrap(),
            Step::Restart => {
                drop(store);
                store = open();
            }
            Step::Query { metric, depth, aggregate, first, length } => {
                compare(&store, &model, (metric, depth, aggregate), first..first + length)
            }
        }
    }
    for case in 0..6 {
        compare(&store, &model, (case / 3, case % 3, false), 0..2 * SLOTS);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, max_shrink_iters: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn queries_agree_with_the_model(steps in steps()) {
        run(steps);
    }
}
