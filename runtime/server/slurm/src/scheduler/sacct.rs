//! Parses the job records that `sacct --json` prints.

use serde_json::Value;

use super::gres::count_cpus_and_gpus;
use super::job::{ArrayTask, JobEnd, JobRecord, SlurmJob, final_state, is_empty_host_list, minutes_to_seconds};
use super::values::{SlurmNumber, SlurmStrings, text_of};

/// Parses one element of the list `jobs`.
pub(crate) fn parse_record(text: &str) -> JobRecord {
    match serde_json::from_str(text) {
        Ok(record) => interpret(&record),
        Err(error) => JobRecord::unreadable(text, &error),
    }
}

fn interpret(record: &Value) -> JobRecord {
    let Some(job_id) = SlurmNumber::from(&record["job_id"]).positive() else { return JobRecord::without_id() };
    let host_list = text_of(&record["nodes"]);
    let states = SlurmStrings::from(&record["state"]["current"]);
    if is_empty_host_list(&host_list) && !states.contains("RUNNING") {
        return JobRecord::NotStarted { job_id };
    }
    if states.contains("PENDING") {
        // When a step's start overtakes its job's, slurmdbd makes up a record with only that step's nodes.
        return JobRecord::Provisional { job_id };
    }

    let start = timestamp(record, "start");
    let mut job = SlurmJob {
        id: job_id,
        submit_time: timestamp(record, "submission").or(start).unwrap_or(0),
        start: start.unwrap_or(0),
        user: user_name(record),
        account: text_of(&record["account"]),
        partition: text_of(&record["partition"]),
        name: text_of(&record["name"]),
        comment: text_of(&record["comment"]["job"]),
        array_task: ArrayTask::new((&record["array"]["job_id"]).into(), (&record["array"]["task_id"]).into()),
        time_limit: minutes_to_seconds((&record["time"]["limit"]).into()),
        ..SlurmJob::default()
    };
    set_cpus_and_gpus(&mut job, record);

    if let Some(end_time) = timestamp(record, "end") {
        if states.contains("RESIZING") {
            // Only the record has ended. The run goes on in a record that was submitted at this time.
            job.continued_at = Some(end_time);
        } else {
            let fallback_state = if states.contains("REQUEUED") { JobEnd::REQUEUED_STATE } else { "failed" };
            job.end = Some(JobEnd { time: end_time, state: final_state(&states).unwrap_or(fallback_state) });
        }
    }
    JobRecord::validated(job, &host_list)
}

/// Returns one of the record's times in seconds since 1970, or `None` if that time isn't set.
fn timestamp(record: &Value, key: &str) -> Option<i64> {
    SlurmNumber::from(&record["time"][key]).positive()
}

/// Returns the job's user, or else the user of its association. The name is empty if the record has neither.
fn user_name(record: &Value) -> String {
    let user = text_of(&record["user"]);
    if user.is_empty() { text_of(&record["association"]["user"]) } else { user }
}

/// Sets the job's numbers of CPUs and GPUs to those that were allocated, or failing that, requested.
fn set_cpus_and_gpus(job: &mut SlurmJob, record: &Value) {
    let (allocated_cpus, allocated_gpus) = count_in_tres_list(&record["tres"]["allocated"]);
    let (requested_cpus, requested_gpus) = count_in_tres_list(&record["tres"]["requested"]);

    job.cpus = if allocated_cpus > 0 {
        allocated_cpus
    } else if requested_cpus > 0 {
        requested_cpus
    } else {
        SlurmNumber::from(&record["required"]["CPUs"]).get().unwrap_or(0)
    };
    job.gpus = if allocated_gpus > 0 { allocated_gpus } else { requested_gpus };
}

/// Returns the numbers of CPUs and of GPUs in a list of trackable resources. Each element of the list is
/// like `{"type": "gres", "name": "gpu", "count": 2}`.
fn count_in_tres_list(list: &Value) -> (u32, u32) {
    let entries = list.as_array().map_or(&[][..], Vec::as_slice);
    count_cpus_and_gpus(entries.iter().filter_map(|entry| {
        let count = SlurmNumber::from(&entry["count"]).get()?;
        let name = format!("{}/{}", text_of(&entry["type"]), text_of(&entry["name"]));
        Some((name.trim_end_matches('/').to_owned(), count))
    }))
}
