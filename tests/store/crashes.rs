//! Kills the store at random moments, while it writes, makes checkpoints and archives.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::harness::{Client, Store, by_time, now, python, with_archive};
use crate::http::request;

const KILLS: usize = 60;
const HOSTS: usize = 3;

/// Half of these seconds are beyond the retention.
const SPAN: i64 = 4000;

/// For each host, core and time: the value that was acknowledged last, and any that were sent since.
type Expected = BTreeMap<(usize, u8, i64), (Option<f64>, Vec<f64>)>;

/// The cores, times and values of one request, and whether it was acknowledged.
type Sent = (Vec<(u8, i64, f64)>, bool);

/// Writes until the store is gone.
fn write(port: u16, host: usize, start: i64, mut random: fastrand::Rng) -> Vec<Sent> {
    let mut sent = Vec::new();
    for _ in 0..40 {
        let sample = |_| (random.u8(0..2), start + random.i64(0..SPAN), f64::from(random.i32(..)) / 1000.0);
        let samples: Vec<_> = (0..4).map(sample).collect();
        let line = |(core, time, value): &_| {
            format!("fast,cluster=alex,hostname=h{host},type=core,type-id={core} value={value} {time}\n")
        };
        let status = request(port, "POST /api/write", &[], samples.iter().map(line).collect::<String>())
            .map(|reply| reply.status);
        sent.push((samples, status.is_some()));
        match status {
            Some(status) => assert_eq!(status, 200),
            None => break,
        }
        std::thread::sleep(Duration::from_millis(random.u64(0..8)));
    }
    sent
}

fn check(client: Client, start: i64, expected: &Expected, seed: u64) {
    for (host, core) in (0..HOSTS).flat_map(|host| [(host, 0), (host, 1)]) {
        let query = json!({"metric": "fast", "host": format!("h{host}"), "type": "core", "type-ids": [core]});
        let mut found = by_time(&client.answer(&query, start, start + SPAN));
        for ((_, _, time), (acknowledged, unsure)) in expected.range((host, core, 0)..(host, core + 1, 0)) {
            let value = found.remove(time);
            let is_right = value == *acknowledged || value.is_some_and(|value| unsure.contains(&value));
            assert!(is_right, "seed {seed}: {query} has {value:?} at {time}, not {acknowledged:?}");
        }
        assert_eq!(found, BTreeMap::new(), "seed {seed}: these were never sent");
    }
}

const COUNT_DUPLICATES: &str = "
import glob, pyarrow.parquet as pq
rows = [tuple(row.values()) for name in glob.glob('archive/*/*.parquet') for row in pq.ParquetFile(name).read().to_pylist()]
print([len(rows), len(rows) - len(set(rows))])";

#[test]
fn every_acknowledged_sample_survives() {
    let seed = std::env::var("CCRT_SEED").map_or(8, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let start = now() - SPAN;
    let mut expected = Expected::new();
    let mut store = Store::new(&with_archive());
    let hurried = json!({"retention-in-memory": format!("{}s", SPAN / 2), "checkpoint-interval": "15ms", "cleanup": {"interval": "60ms"}});
    store.configure(&json!({"metric-store": hurried}));
    for round in 0..KILLS {
        store.start();
        if round % 12 == 11 {
            check(store.client, start, &expected, seed);
        }
        let port = store.client.0;
        let writers = (0..HOSTS)
            .map(|host| (host, random.fork()))
            .map(|(host, random)| std::thread::spawn(move || write(port, host, start, random)));
        let writers: Vec<_> = writers.collect();
        // However slow the machine is, some rounds get as far as the archive.
        if round % 12 == 0 {
            store.wait_for_count("archived", 1);
        }
        std::thread::sleep(Duration::from_millis(random.u64(0..200)));
        store.kill();
        for (host, writer) in writers.into_iter().enumerate() {
            for (samples, is_acknowledged) in writer.join().unwrap() {
                for (core, time, value) in samples {
                    let entry = expected.entry((host, core, time)).or_default();
                    if is_acknowledged { *entry = (Some(value), Vec::new()) } else { entry.1.push(value) }
                }
            }
        }
    }
    store.start();
    check(store.client, start, &expected, seed);
    store.stop();
    let counts = python(&store.site, COUNT_DUPLICATES, &[]);
    assert!(counts[0] != 0 && counts[1] == 0 && !store.files(".snap").is_empty(), "{counts}");
    assert!(!store.log().contains("snapshot is damaged") && !store.log().contains("archive can't be read"));
    eprintln!("{} samples and {} archive files after {KILLS} kills", expected.len(), store.files(".parquet").len());
}
