//! Runs Slurm's commands, and asks the questions that concern no single cluster.

use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use ccrt_network::excerpt;
use ccrt_system::{CommandLimits, stream_command};
use serde_json::Value;

use super::splitter::JsonRecordSplitter;
use super::values::text_of;

/// The number of bytes that are kept of a command's text output. A job's script and its description
/// together then fit into one NATS message.
const MAX_TEXT_BYTES: usize = 256 << 10;

/// The beginnings of the names of environment variables that would filter or reformat the commands' output.
const OUTPUT_VARIABLE_PREFIXES: [&str; 7] =
    ["SQUEUE_", "SACCT_", "SINFO_", "SCONTROL_", "SLURM_CLUSTERS", "SLURM_JSON", "SLURM_TIME_FORMAT"];

/// The error messages by which Slurm says that there is no such job.
const NO_SUCH_JOB_MESSAGES: [&str; 2] = ["Nothing found with query", "Invalid job id specified"];

/// A runner of Slurm's command-line tools, which applies a time limit to each. All clusters share one.
pub(crate) struct SlurmCommands {
    /// The time limit for each command.
    timeout: Duration,
    /// The name of the cluster in `slurm.conf`, once it is known. Only this cluster can be asked while
    /// slurmdbd is down.
    local_cluster: OnceLock<String>,
}

/// The two ways in which a command can end without an error.
#[derive(PartialEq, Eq)]
enum SlurmCommandOutcome {
    Succeeded,
    /// The command has failed only because the job that it was asked about doesn't exist.
    NoSuchJob,
}

impl SlurmCommands {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, local_cluster: OnceLock::new() }
    }

    /// Returns the names of all clusters that slurmdbd knows. An empty list is an error.
    pub(crate) fn cluster_names(&self) -> Result<Vec<String>, String> {
        let output = self.sacctmgr_list(&["clusters", "format=cluster"])?;
        let names: Vec<_> =
            output.lines().map(str::trim).filter(|name| is_valid_cluster_name(name)).map(String::from).collect();
        if names.is_empty() { Err("sacctmgr names none".into()) } else { Ok(names) }
    }

    /// Returns the name of the cluster in `slurm.conf`. Slurm is asked only until it has answered once.
    pub(crate) fn local_cluster_name(&self) -> Result<&str, String> {
        if let Some(name) = self.local_cluster.get() {
            return Ok(name);
        }

        let mut scontrol = slurm_command("scontrol");
        scontrol.args(["show", "config"]);
        let output = self.read_text(scontrol)?;
        let name = find_setting(&output, "ClusterName", '=').ok_or("scontrol shows no ClusterName")?;
        Ok(self.local_cluster.get_or_init(|| name.to_lowercase()))
    }

    /// Returns whether `name` is known to be the cluster in `slurm.conf`.
    pub(super) fn is_local_cluster(&self, name: &str) -> bool {
        self.local_cluster.get().is_some_and(|local| local == name)
    }

    /// Returns whether the user may see all jobs, even where jobs are private.
    pub(crate) fn is_operator(&self, user: &str) -> Result<bool, String> {
        let admin_level = self.sacctmgr_list(&["users", &format!("names={user}"), "format=adminlevel"])?;
        Ok(admin_level.contains("Operator") || admin_level.contains("Admin"))
    }

    /// Returns the output of `sacctmgr list`. It is text, because the sacctmgr of Slurm 22.05 has no JSON.
    fn sacctmgr_list(&self, arguments: &[&str]) -> Result<String, String> {
        let mut sacctmgr = slurm_command("sacctmgr");
        sacctmgr.args(["--noheader", "--parsable2", "list"]).args(arguments);
        self.read_text(sacctmgr)
    }

    /// Runs a command, and returns the first [`MAX_TEXT_BYTES`] of its output.
    pub(super) fn read_text(&self, command: Command) -> Result<String, String> {
        let mut output = Vec::new();
        self.run(command, &mut |piece| {
            let room = MAX_TEXT_BYTES - output.len();
            output.extend(piece.iter().take(room));
        })?;
        Ok(String::from_utf8_lossy(&output).into_owned())
    }

    /// Runs a command with `--json`, and calls `on_record` with the text of each record in the top-level
    /// lists named by `list_keys`. After an error, `on_record` may have got only some of the records.
    pub(super) fn read_records(
        &self,
        mut command: Command,
        list_keys: &[&str],
        on_record: &mut dyn FnMut(&str),
    ) -> Result<(), String> {
        command.arg("--json");
        let program = command.get_program().display().to_string();

        let mut splitter = JsonRecordSplitter::default();
        let mut first_error = None;
        let mut on_any_record = |list_key: &[u8], record: &str| {
            if list_keys.iter().any(|wanted| wanted.as_bytes() == list_key) {
                on_record(record);
            } else if list_key == b"errors" && first_error.is_none() && !means_no_such_job(record) {
                first_error = Some(describe_error_record(record));
            }
        };
        let outcome = self.run(command, &mut |piece| splitter.feed(piece, &mut on_any_record))?;

        // Without its controller, Slurm 22.05 prints no job, lists an error, and exits with 0.
        if let Some(error) = first_error {
            return Err(format!("{program} says: {}", excerpt(error.as_bytes())));
        }
        let is_complete = list_keys.iter().any(|key| splitter.has_complete_list(key));
        if outcome == SlurmCommandOutcome::Succeeded && !is_complete {
            return Err(format!("{program} has printed no complete JSON with \"{}\"", list_keys.join("\" or \"")));
        }
        Ok(())
    }

    /// Runs a command, and calls `on_output` with each piece of its stdout as the piece arrives.
    fn run(&self, command: Command, on_output: &mut dyn FnMut(&[u8])) -> Result<SlurmCommandOutcome, String> {
        tracing::debug!("running {command:?}");
        let program = command.get_program().display().to_string();
        let limits = CommandLimits { time: self.timeout, output: usize::MAX };
        let finished =
            stream_command(command, &[], limits, on_output).map_err(|error| format!("{program}: {error}"))?;

        if finished.status.success() {
            Ok(SlurmCommandOutcome::Succeeded)
        } else if means_no_such_job(&finished.stderr) {
            Ok(SlurmCommandOutcome::NoSuchJob)
        } else {
            Err(format!("{program} ended with {}: {}", finished.status, excerpt(finished.stderr.as_bytes())))
        }
    }
}

/// Returns whether a cluster's name is safe to use as a command's argument and in a file name.
pub(crate) fn is_valid_cluster_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

/// Returns a command whose environment lacks the variables that would change its output.
pub(super) fn slurm_command(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if OUTPUT_VARIABLE_PREFIXES.iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes())) {
            command.env_remove(name);
        }
    }
    command
}

/// Returns the value in the first line of the form `NAME SEPARATOR VALUE`.
pub(super) fn find_setting<'a>(text: &'a str, name: &str, separator: char) -> Option<&'a str> {
    text.lines().find_map(|line| {
        let after_name = line.strip_prefix(name)?.trim_start();
        Some(after_name.strip_prefix(separator)?.trim())
    })
}

fn means_no_such_job(error: &str) -> bool {
    NO_SUCH_JOB_MESSAGES.iter().any(|message| error.contains(message))
}

/// Returns the message in a record of the JSON list `errors`.
fn describe_error_record(record: &str) -> String {
    let error: Value = serde_json::from_str(record).unwrap_or_default();
    format!("{} ({})", text_of(&error["description"]), text_of(&error["error"]))
}
