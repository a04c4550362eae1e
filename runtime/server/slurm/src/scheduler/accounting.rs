//! A record of `sacct --json`.

use serde_json::Value;

use super::gres::tracked_counts;
use super::job::{ArrayTask, End, Job, Record, final_state, names_no_node, seconds_of};
use super::values::{Number, Words, items, text};

pub(crate) fn read(record: &str) -> Record {
    serde_json::from_str(record).map_or_else(|error| Record::unreadable(record, &error), |record| interpret(&record))
}

fn interpret(record: &Value) -> Record {
    let Some(id) = Number::from(&record["job_id"]).positive() else {
        return Record::Unusable(None, "it has no id".into());
    };
    let time = |key: &str| Number::from(&record["time"][key]).positive::<i64>();
    let nodes = text(&record["nodes"]);
    let state = Words::from(&record["state"]["current"]);
    if names_no_node(&nodes) && !state.has("RUNNING") {
        return Record::NotStarted(id);
    } else if state.has("PENDING") {
        // When a step's start overtakes its job's, slurmdbd makes up a record with only that step's nodes.
        return Record::Provisional(id);
    }
    let is_resized = state.has("RESIZING");
    let unnamed_end = if state.has("REQUEUED") { End::REQUEUED } else { "failed" };
    let [allocated, requested] = ["allocated", "requested"].map(|key| counts(&record["tres"][key]));
    let cpus = [allocated.0, requested.0].into_iter().find(|&cpus| cpus > 0);
    let user = [&record["user"], &record["association"]["user"]].map(text).into_iter().find(|user| !user.is_empty());
    let job = Job {
        id,
        submission: time("submission").or(time("start")).unwrap_or(0),
        start: time("start").unwrap_or(0),
        end: time("end")
            .filter(|_| !is_resized)
            .map(|time| End { time, state: final_state(&state).unwrap_or(unnamed_end) }),
        continuation: time("end").filter(|_| is_resized),
        user: user.unwrap_or_default(),
        account: text(&record["account"]),
        partition: text(&record["partition"]),
        name: text(&record["name"]),
        comment: text(&record["comment"]["job"]),
        array: ArrayTask::new((&record["array"]["job_id"]).into(), (&record["array"]["task_id"]).into()),
        time_limit: seconds_of((&record["time"]["limit"]).into()),
        cpus: cpus.or(Number::from(&record["required"]["CPUs"]).get()).unwrap_or(0),
        gpus: if allocated.1 > 0 { allocated.1 } else { requested.1 },
        ..Job::default()
    };
    Record::checked(job, &nodes)
}

fn counts(tracked: &Value) -> (u32, u32) {
    tracked_counts(items(tracked).iter().filter_map(|entry| {
        let name = format!("{}/{}", text(&entry["type"]), text(&entry["name"]));
        Some((name.trim_end_matches('/').to_owned(), Number::from(&entry["count"]).get()?))
    }))
}
