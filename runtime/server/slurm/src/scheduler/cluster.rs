//! Asks Slurm about the jobs and nodes of one cluster. Only numbers and validated names become arguments.
//!
//! The *controller* (slurmctld) knows the current jobs, and answers `squeue`. The *accounting* (slurmdbd) keeps
//! past jobs too, and answers `sacct`. A *run* is one execution of a job, so a requeued job has several.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::Command;
use std::sync::Arc;

use super::commands::{SlurmCommands, find_setting, slurm_command};
use super::job::{JobRecord, SlurmJob};
use super::sinfo::SlurmNodeState;
use super::{sacct, sinfo, squeue};

/// The number of job ids that one command line may list.
const MAX_IDS_PER_COMMAND: usize = 1000;

/// The handle through which the adapter asks Slurm about one cluster's jobs and nodes. It runs Slurm's commands with
/// the options that select that cluster.
pub(crate) struct ClusterCommands {
    slurm: Arc<SlurmCommands>,
    /// The cluster's name in Slurm.
    pub(crate) name: String,
}

/// The choice of which jobs [`ClusterCommands::query_jobs`] fetches, and whether it asks `squeue` or `sacct`.
pub(crate) enum JobQuery<'a> {
    /// The jobs that the controller remembers. `None` asks for all. With a list of ids, the result may
    /// still include other jobs.
    Queue(Option<&'a [u32]>),
    /// The runs that were active at some time in this span of seconds since 1970.
    AccountingDuring(Range<i64>),
    /// All runs of the jobs with these ids, and of the other tasks of their arrays.
    AccountingOf(&'a [u32]),
}

/// The facts about a job that only `scontrol` shows, which are added to the report of the job's start. A text that
/// Slurm didn't provide is empty.
#[derive(Default)]
pub(crate) struct ScontrolDetails {
    /// The output of `scontrol show job`.
    pub(crate) description: String,
    /// The job's batch script.
    pub(crate) script: String,
}

impl ClusterCommands {
    pub(crate) fn new(slurm: Arc<SlurmCommands>, name: String) -> Self {
        Self { slurm, name }
    }

    /// Calls `on_record` with each record that the query selects, as the record arrives.
    pub(crate) fn query_jobs(&self, query: JobQuery<'_>, on_record: &mut dyn FnMut(JobRecord)) -> Result<(), String> {
        match query {
            JobQuery::Queue(job_ids) => self.run_squeue(job_ids, on_record),
            JobQuery::AccountingDuring(span) => {
                let start = format!("--starttime={}", format_utc(span.start));
                let end = format!("--endtime={}", format_utc(span.end));
                self.run_sacct(&[start, end], on_record)
            }
            JobQuery::AccountingOf(job_ids) => {
                for chunk in job_ids.chunks(MAX_IDS_PER_COMMAND) {
                    self.run_sacct(&[jobs_option(chunk)], on_record)?;
                }
                Ok(())
            }
        }
    }

    fn run_squeue(&self, job_ids: Option<&[u32]>, on_record: &mut dyn FnMut(JobRecord)) -> Result<(), String> {
        let mut command = self.controller_command("squeue", &["--noheader", "--all", "--states=all"]);
        if let Some(job_ids) = job_ids
            && job_ids.len() <= MAX_IDS_PER_COMMAND
        {
            command.arg(jobs_option(job_ids));
        }
        self.slurm.read_records(command, &["jobs"], &mut |record| on_record(squeue::parse_record(record)))
    }

    fn run_sacct(&self, selection: &[String], on_record: &mut dyn FnMut(JobRecord)) -> Result<(), String> {
        let mut command = slurm_command("sacct");
        // Local time would be ambiguous for an hour each autumn.
        command.env("TZ", "UTC");
        command.arg(format!("--clusters={}", self.name));
        command.args(["--allusers", "--duplicates", "--allocations"]).args(selection);
        self.slurm.read_records(command, &["jobs"], &mut |record| on_record(sacct::parse_record(record)))
    }

    /// Returns whether the controller is known to hold records that slurmdbd hasn't received yet.
    pub(crate) fn accounting_lags(&self) -> bool {
        let mut sdiag = slurm_command("sdiag");
        if !self.slurm.is_local_cluster(&self.name) {
            sdiag.arg(format!("--cluster={}", self.name));
        }
        let statistics = self.slurm.read_text(sdiag).unwrap_or_default();
        find_setting(&statistics, "DBD Agent queue size", ':').is_some_and(|size| size != "0")
    }

    /// Returns the state of each node by its host name. A node in several partitions appears once.
    pub(crate) fn nodes(&self) -> Result<BTreeMap<String, SlurmNodeState>, String> {
        let command = self.controller_command("sinfo", &["--noheader", "--all", "--Node"]);
        let mut nodes = BTreeMap::new();
        self.slurm.read_records(command, &["sinfo", "nodes"], &mut |record| {
            for node in sinfo::parse_record(record) {
                nodes.insert(node.hostname.clone(), node);
            }
        })?;
        Ok(nodes)
    }

    /// Returns a job's description and script. Only a failure to get the description is an error.
    pub(crate) fn job_details(&self, job: &SlurmJob) -> Result<ScontrolDetails, String> {
        let job_id = job.id.to_string();
        // An array's last task has the id of the whole array, so a task is named as ARRAY_INDEX.
        let task_name = if let Some(task) = job.array_task
            && let Some(index) = task.index
        {
            format!("{}_{index}", task.array_id)
        } else {
            job_id.clone()
        };
        let description = self.slurm.read_text(self.controller_command("scontrol", &["show", "job", &task_name]))?;

        // Slurm shows other users' scripts only to operators.
        let write_script = self.controller_command("scontrol", &["write", "batch_script", &job_id, "-"]);
        let script = self.slurm.read_text(write_script).unwrap_or_default();
        Ok(ScontrolDetails { description: description.trim().into(), script })
    }

    /// Returns a command that asks this cluster's controller, and no other controller of its federation.
    fn controller_command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = slurm_command(program);
        if self.slurm.is_local_cluster(&self.name) {
            command.arg("--local");
        } else {
            command.arg(format!("--clusters={}", self.name));
        }
        command.args(arguments);
        command
    }
}

/// Returns an option such as `--jobs=1,2,3`.
fn jobs_option(job_ids: &[u32]) -> String {
    let ids: Vec<_> = job_ids.iter().map(u32::to_string).collect();
    format!("--jobs={}", ids.join(","))
}

/// Formats seconds since 1970 as `sacct` expects a time.
fn format_utc(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).unwrap_or_default().strftime("%Y-%m-%dT%H:%M:%S").to_string()
}
