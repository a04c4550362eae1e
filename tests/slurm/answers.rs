//! Tests how the adapter handles a job service that fails, refuses or stays silent.
//!
//! The adapter is `runtime slurm`, which reports Slurm's jobs to the job service in `runtime server`. The mock service
//! answers with the status that a test's closure returns, and stays silent for `None`. The number passed to `ids` and
//! `bodies` is the number of requests to wait for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::adapter::AdapterUnderTest;
use super::records::FakeSlurmJob;
use super::stand_in::MockJobService;

#[test]
fn silence_and_failures_are_retried_in_order() {
    let mut answers = [None, Some(503), Some(401), Some(404), Some(422)].into_iter();
    let service = MockJobService::answering(move |request| {
        if request.is("start_job") {
            answers.next().unwrap_or(Some(201))
        } else if request.is("stop_job") {
            Some(200)
        } else {
            None
        }
    });
    let mut adapter = AdapterUnderTest::new(&service.config(json!({"ccRequestTimeout": 2})));
    adapter.set_jobs(&[FakeSlurmJob::running(1).ended("COMPLETED"), FakeSlurmJob::running(2)], &[]);
    adapter.start().wait_for_log("job 2: its start is submitted");

    let mut starts = service.ids("start_job", 6);
    assert!(starts.iter().filter(|&&id| id == 1).count() >= 5);
    starts.dedup();
    assert_eq!((starts, service.ids("stop_job", 1)[0]), (vec![1, 2], 1));
    for words in ["no answer in time", "503 Service Unavailable: because", "ccRestJwt needs the role api", "again"] {
        assert!(adapter.log().contains(words), "{words}");
    }
    assert!(!adapter.log().contains("hunter2"));
}

#[test]
fn a_refused_job_holds_up_no_other_and_is_offered_again() {
    let is_mended = Arc::new(AtomicBool::new(false));
    let is_mended_in_service = is_mended.clone();
    let service = MockJobService::answering(move |request| match request.body["jobId"].as_u64() {
        _ if is_mended_in_service.load(Relaxed) => Some(200),
        Some(1) => Some(if request.is("start_job") { 400 } else { 404 }),
        Some(2) => Some(500),
        Some(3) if request.body["metaData"]["jobScript"].is_string() => Some(413),
        _ => Some(200),
    });

    let mut adapter = AdapterUnderTest::new(&service.config(json!({})));
    adapter
        .set_jobs(&[FakeSlurmJob::running(1).ended("FAILED"), FakeSlurmJob::running(2), FakeSlurmJob::running(3)], &[]);
    adapter.start().wait_for_log("job 3: its start is submitted");
    adapter.wait_for_log("job 1: its start is refused, and will be offered again: 400 Bad Request: because");
    assert_eq!(service.ids("start_job", 9), [1, 2, 2, 2, 2, 2, 2, 3, 3]);

    adapter.stop();
    is_mended.store(true, Relaxed);
    adapter.set_jobs(&[], &[]);
    adapter.start().wait_for_log("job 2: its start is submitted");
    adapter.wait_for_log("job 1: its stop is submitted");
    let again = &service.bodies("start_job", 11)[9];
    assert_eq!((&again["jobId"], &again["resources"]), (&json!(1), &FakeSlurmJob::resources()));
}

#[test]
fn what_stays_refused_is_dropped_after_the_span() {
    let service = MockJobService::answering(|_| Some(400));
    let mut adapter = AdapterUnderTest::new(&service.config(json!({"slurmQueryMaxSpan": 1, "ccPollInterval": 1})));
    adapter.set_jobs(&[FakeSlurmJob::running(1)], &[]);
    adapter.start().wait_for_log("job 1: its start is dropped, having been refused for longer than slurmQueryMaxSpan");
    assert!(service.ids("start_job", 2).iter().all(|&id| id == 1));
}
