//! Kills the store at random moments, while it writes, makes checkpoints and archives.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::harness::{StoreApiClient, TestStore, archive_config, now, run_python, values_by_time};
use crate::http::request;

/// The number of times that the store is killed.
const KILLS: usize = 60;

/// The number of hosts, each of which has a thread that writes its samples.
const HOSTS: usize = 3;

/// The length in seconds of the time span in which the samples lie. The older half is beyond the retention, so it gets
/// archived.
const SPAN: i64 = 4000;

/// The values that the store may have for one series at one time, given that a kill may or may not lose a write without
/// a reply.
#[derive(Default)]
struct AllowedValues {
    /// The value that the store has acknowledged last, or `None` if it has acknowledged none.
    acknowledged: Option<f64>,
    /// The values that were sent since, in requests that got no reply.
    unacknowledged: Vec<f64>,
}

/// The values that the test accepts when it queries the restarted store, keyed by host, core and time.
type ExpectedSamples = BTreeMap<(usize, u8, i64), AllowedValues>;

/// A random sample that the test writes for one core of a host.
struct CoreSample {
    core: u8,
    /// The time in Unix seconds.
    time: i64,
    value: f64,
}

/// The record of one write request, from which the test works out which values the store may have after a kill.
struct SentWrite {
    samples: Vec<CoreSample>,
    /// True if the store has replied. Otherwise the store may or may not have kept the samples.
    is_acknowledged: bool,
}

/// Sends up to 40 requests with random samples of a host, and stops early when the store is gone.
fn write_until_killed(port: u16, host: usize, start: i64, mut random: fastrand::Rng) -> Vec<SentWrite> {
    let mut sent = Vec::new();
    for _ in 0..40 {
        let mut samples = Vec::new();
        let mut lines = String::new();
        for _ in 0..4 {
            let core = random.u8(0..2);
            let time = start + random.i64(0..SPAN);
            let value = f64::from(random.i32(..)) / 1000.0;
            lines += &format!("fast,cluster=alex,hostname=h{host},type=core,type-id={core} value={value} {time}\n");
            samples.push(CoreSample { core, time, value });
        }

        let reply = request(port, "POST /api/write", &[], lines);
        sent.push(SentWrite { samples, is_acknowledged: reply.is_some() });
        let Some(reply) = reply else { break };
        assert_eq!(reply.status, 200);
        std::thread::sleep(Duration::from_millis(random.u64(0..8)));
    }
    sent
}

/// Updates the allowed values of a host with one of its requests.
fn record_write(expected: &mut ExpectedSamples, host: usize, write: SentWrite) {
    for CoreSample { core, time, value } in write.samples {
        let allowed = expected.entry((host, core, time)).or_default();
        if write.is_acknowledged {
            *allowed = AllowedValues { acknowledged: Some(value), unacknowledged: Vec::new() };
        } else {
            allowed.unacknowledged.push(value);
        }
    }
}

/// Asserts that the store has an allowed value wherever one was sent, and no other values. `seed` only appears in the
/// message of a failure.
fn assert_expected_samples(client: StoreApiClient, start: i64, expected: &ExpectedSamples, seed: u64) {
    for (host, core) in (0..HOSTS).flat_map(|host| [(host, 0), (host, 1)]) {
        let query = json!({"metric": "fast", "host": format!("h{host}"), "type": "core", "type-ids": [core]});
        let mut found = values_by_time(&client.answer(&query, start, start + SPAN));

        for ((_, _, time), allowed) in expected.range((host, core, 0)..(host, core + 1, 0)) {
            let AllowedValues { acknowledged, unacknowledged } = allowed;
            let value = found.remove(time);
            let is_right = value == *acknowledged || value.is_some_and(|value| unacknowledged.contains(&value));
            assert!(is_right, "seed {seed}: {query} has {value:?} at {time}, not {acknowledged:?}");
        }
        assert_eq!(found, BTreeMap::new(), "seed {seed}: these were never sent");
    }
}

/// A Python script that prints the number of rows in the archive, and the number of those that repeat another.
const COUNT_DUPLICATES_SCRIPT: &str = "
import glob, pyarrow.parquet as pq
rows = [tuple(row.values()) for name in glob.glob('archive/*/*.parquet') for row in pq.ParquetFile(name).read().to_pylist()]
print([len(rows), len(rows) - len(set(rows))])";

#[test]
fn every_acknowledged_sample_survives() {
    let seed = std::env::var("CCRT_SEED").map_or(8, |seed| seed.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let start = now() - SPAN;
    let mut expected = ExpectedSamples::new();
    let mut store = TestStore::new(&archive_config());
    let short_intervals = json!({"retention-in-memory": format!("{}s", SPAN / 2), "checkpoint-interval": "15ms", "cleanup": {"interval": "60ms"}});
    store.configure(&json!({"metric-store": short_intervals}));

    for round in 0..KILLS {
        store.start();
        if round % 12 == 11 {
            assert_expected_samples(store.client, start, &expected, seed);
        }

        let port = store.port;
        let mut writers = Vec::new();
        for host in 0..HOSTS {
            let random = random.fork();
            writers.push(std::thread::spawn(move || write_until_killed(port, host, start, random)));
        }

        // However slow the machine is, some rounds get as far as the archive.
        if round % 12 == 0 {
            store.wait_for_count("archived", 1);
        }
        std::thread::sleep(Duration::from_millis(random.u64(0..200)));
        store.kill();

        for (host, writer) in writers.into_iter().enumerate() {
            for write in writer.join().unwrap() {
                record_write(&mut expected, host, write);
            }
        }
    }

    store.start();
    assert_expected_samples(store.client, start, &expected, seed);
    store.stop();

    let counts = run_python(&store.dir, COUNT_DUPLICATES_SCRIPT, &[]);
    assert!(counts[0] != 0 && counts[1] == 0 && !store.files(".snap").is_empty(), "{counts}");
    assert!(!store.log().contains("snapshot is damaged") && !store.log().contains("archive can't be read"));
    eprintln!("{} samples and {} archive files after {KILLS} kills", expected.len(), store.files(".parquet").len());
}
