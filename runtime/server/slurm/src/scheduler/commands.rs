//! Running Slurm's commands. Only numbers and checked names become their arguments.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_network::excerpt;
use ccrt_system::{CommandLimits, stream_command};
use serde_json::Value;

use super::job::{Job, Record};
use super::nodes::NodeState;
use super::splitter::Splitter;
use super::values::text;
use super::{accounting, nodes, queue};

/// Of a script or a description. Both together fit into a NATS message.
const MAX_TEXT_BYTES: usize = 256 << 10;
const IDS_PER_COMMAND: usize = 1000;

/// Variables that would filter or reformat the commands' output.
const PREFERENCES: [&str; 7] =
    ["SQUEUE_", "SACCT_", "SINFO_", "SCONTROL_", "SLURM_CLUSTERS", "SLURM_JSON", "SLURM_TIME_FORMAT"];

/// Errors by which Slurm says that there is no such job.
const EMPTY_ANSWERS: [&str; 2] = ["Nothing found with query", "Invalid job id specified"];

pub(crate) struct Slurm {
    time_limit: Duration,
    /// The cluster of `slurm.conf`, which unlike the others can be asked while slurmdbd is down.
    local: OnceLock<String>,
}

pub(crate) struct Cluster {
    slurm: Arc<Slurm>,
    pub(crate) name: String,
}

/// What only `scontrol` tells of a job. Either may be empty.
#[derive(Default)]
pub(crate) struct Details {
    pub(crate) info: String,
    pub(crate) script: String,
}

/// Whether it is safe as an argument and in a file's name.
pub(crate) fn is_cluster_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if PREFERENCES.iter().any(|start| name.as_encoded_bytes().starts_with(start.as_bytes())) {
            command.env_remove(name);
        }
    }
    command
}

fn comma_separated(ids: &[u32]) -> String {
    ids.iter().map(u32::to_string).collect::<Vec<_>>().join(",")
}

fn is_empty_answer(error: &str) -> bool {
    EMPTY_ANSWERS.iter().any(|answer| error.contains(answer))
}

impl Slurm {
    pub(crate) fn new(time_limit: Duration) -> Self {
        Self { time_limit, local: OnceLock::new() }
    }

    /// Returns false if it has failed for want of such a job.
    fn run(&self, command: Command, take: &mut dyn FnMut(&[u8])) -> Result<bool, String> {
        tracing::debug!("running {command:?}");
        let program = command.get_program().display().to_string();
        let limits = CommandLimits { time: self.time_limit, output: usize::MAX };
        match stream_command(command, &[], limits, take).map_err(|error| format!("{program}: {error}"))? {
            finished if finished.status.success() => Ok(true),
            finished if is_empty_answer(&finished.stderr) => Ok(false),
            finished => {
                Err(format!("{program} ended with {}: {}", finished.status, excerpt(finished.stderr.as_bytes())))
            }
        }
    }

    /// The start of what it prints.
    fn text(&self, command: Command) -> Result<String, String> {
        let mut text = Vec::new();
        self.run(command, &mut |piece| text.extend(piece.iter().take(MAX_TEXT_BYTES - text.len())))?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }

    /// Hands over the records of the lists `keys`. After an error, they are not all.
    fn records(&self, mut command: Command, keys: &[&str], take: &mut dyn FnMut(&str)) -> Result<(), String> {
        command.arg("--json");
        let program = command.get_program().display().to_string();
        let mut splitter = Splitter::default();
        let mut errors = String::new();
        let mut sort = |key: &[u8], record: &str| {
            if keys.iter().any(|wanted| wanted.as_bytes() == key) {
                take(record);
            } else if key == b"errors" && errors.is_empty() && !is_empty_answer(record) {
                let error: Value = serde_json::from_str(record).unwrap_or_default();
                errors = format!("{} ({})", text(&error["description"]), text(&error["error"]));
            }
        };
        let has_answered = self.run(command, &mut |piece| splitter.feed(piece, &mut sort))?;
        // Without its controller, Slurm 22.05 prints no job, names an error, and exits with 0.
        if !errors.is_empty() {
            Err(format!("{program} says: {}", excerpt(errors.as_bytes())))
        } else if has_answered && !keys.iter().any(|key| splitter.has_read(key)) {
            Err(format!("{program} has printed no complete JSON with \"{}\"", keys.join("\" or \"")))
        } else {
            Ok(())
        }
    }

    /// As text, since the sacctmgr of 22.05 has no JSON.
    fn manage(&self, question: &[&str]) -> Result<String, String> {
        let mut sacctmgr = command("sacctmgr");
        sacctmgr.args(["--noheader", "--parsable2", "list"]).args(question);
        self.text(sacctmgr)
    }

    pub(crate) fn clusters(&self) -> Result<Vec<String>, String> {
        let names = self.manage(&["clusters", "format=cluster"])?;
        let names: Vec<_> = names.lines().map(str::trim).filter(|name| is_cluster_name(name)).map(Into::into).collect();
        if names.is_empty() { Err("sacctmgr names none".into()) } else { Ok(names) }
    }

    pub(crate) fn local_cluster(&self) -> Result<&str, String> {
        if let Some(name) = self.local.get() {
            return Ok(name);
        }
        let mut scontrol = command("scontrol");
        scontrol.args(["show", "config"]);
        let name = setting(&self.text(scontrol)?, "ClusterName", '=').map(str::to_lowercase);
        name.map(|name| &**self.local.get_or_init(|| name)).ok_or("scontrol shows no ClusterName".into())
    }

    /// Whether the user sees all jobs, even where they are private.
    pub(crate) fn is_operator(&self, user: &str) -> Result<bool, String> {
        let level = self.manage(&["users", &format!("names={user}"), "format=adminlevel"])?;
        Ok(level.contains("Operator") || level.contains("Admin"))
    }
}

fn setting<'a>(text: &'a str, name: &str, separator: char) -> Option<&'a str> {
    text.lines().find_map(|line| Some(line.strip_prefix(name)?.trim_start().strip_prefix(separator)?.trim()))
}

impl Cluster {
    pub(crate) fn new(slurm: Arc<Slurm>, name: String) -> Self {
        Self { slurm, name }
    }

    fn is_local(&self) -> bool {
        self.slurm.local.get() == Some(&self.name)
    }

    /// A command that asks this cluster's controller, and no other of its federation.
    fn ask_controller(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = command(program);
        command.arg(if self.is_local() { "--local".into() } else { format!("--clusters={}", self.name) });
        command.args(arguments);
        command
    }

    /// The jobs that the controller remembers, or at least those with `ids`.
    pub(crate) fn queue(&self, ids: Option<&[u32]>, take: &mut dyn FnMut(Record)) -> Result<(), String> {
        let mut squeue = self.ask_controller("squeue", &["--noheader", "--all", "--states=all"]);
        squeue
            .args(ids.filter(|ids| ids.len() <= IDS_PER_COMMAND).map(|ids| format!("--jobs={}", comma_separated(ids))));
        self.slurm.records(squeue, &["jobs"], &mut |record| take(queue::read(record)))
    }

    fn account(&self, selection: &[String], take: &mut dyn FnMut(Record)) -> Result<(), String> {
        let mut sacct = command("sacct");
        // Local time would be ambiguous for an hour each autumn.
        sacct.env("TZ", "UTC").arg(format!("--clusters={}", self.name));
        sacct.args(["--allusers", "--duplicates", "--allocations"]).args(selection);
        self.slurm.records(sacct, &["jobs"], &mut |record| take(accounting::read(record)))
    }

    /// The runs that went on at some time in `span`.
    pub(crate) fn accounts_during(&self, span: Range<i64>, take: &mut dyn FnMut(Record)) -> Result<(), String> {
        let written = |time| jiff::Timestamp::from_second(time).unwrap_or_default().strftime("%Y-%m-%dT%H:%M:%S");
        self.account(
            &[format!("--starttime={}", written(span.start)), format!("--endtime={}", written(span.end))],
            take,
        )
    }

    /// All runs of these jobs, and of the other tasks of their arrays.
    pub(crate) fn accounts_of(&self, ids: &[u32], take: &mut dyn FnMut(Record)) -> Result<(), String> {
        ids.chunks(IDS_PER_COMMAND)
            .try_for_each(|ids| self.account(&[format!("--jobs={}", comma_separated(ids))], take))
    }

    /// Whether the controller is known to hold records that slurmdbd hasn't got yet.
    pub(crate) fn accounting_lags(&self) -> bool {
        let mut sdiag = command("sdiag");
        sdiag.args((!self.is_local()).then(|| format!("--cluster={}", self.name)));
        let statistics = self.slurm.text(sdiag).unwrap_or_default();
        setting(&statistics, "DBD Agent queue size", ':').is_some_and(|size| size != "0")
    }

    /// Each node once, in however many partitions it is.
    pub(crate) fn nodes(&self) -> Result<BTreeMap<String, NodeState>, String> {
        let sinfo = self.ask_controller("sinfo", &["--noheader", "--all", "--Node"]);
        let mut all = BTreeMap::new();
        self.slurm.records(sinfo, &["sinfo", "nodes"], &mut |record| {
            all.extend(nodes::read(record).into_iter().map(|node| (node.hostname.clone(), node)));
        })?;
        Ok(all)
    }

    pub(crate) fn details(&self, job: &Job) -> Result<Details, String> {
        let id = job.id.to_string();
        // The id of an array's last task would stand for all of its tasks.
        let task = job.array.and_then(|array| Some(format!("{}_{}", array.id, array.index?)));
        let info = self.slurm.text(self.ask_controller("scontrol", &["show", "job", task.as_ref().unwrap_or(&id)]))?;
        // Other users' scripts are for operators only.
        let script = self.slurm.text(self.ask_controller("scontrol", &["write", "batch_script", &id, "-"]));
        Ok(Details { info: info.trim().into(), script: script.unwrap_or_default() })
    }
}
