//! The collector `customcmd`, which passes on the line protocol in files and in the output of commands.
//!
//! A round is one call of the collector.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FilePath, FromNode, Located, PositiveDuration, config_field};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesTable};
use ccrt_system::{Host, TimeoutGuard, parallel_map};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::CollectError;
use crate::files::read_bytes;
use crate::program::{ExternalProgram, MAX_OUTPUT_BYTES, timeout_or_default};
use crate::round::CollectorRound;

const MAX_CONCURRENT_COMMANDS: usize = 8;

/// The options of the collector `customcmd`, as written in the configuration file.
///
/// The collector passes on the line protocol in files and in the output of commands, up to 16 MiB from each.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct CustomcmdConfig {
    /// The files to read in each round.
    files: Vec<Located<FilePath>>,
    /// The commands to run in each round, without a shell. Each is a list of words, or a string that is split
    /// at blanks. The output of a command that fails is ignored.
    commands: Vec<CustomCommandLine>,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<String>,
    /// The longest time for each command and each file, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
}

/// A command to run in each round, parsed from an entry of the configuration key `commands`.
struct CustomCommandLine {
    program: String,
    arguments: Vec<String>,
}

impl FromNode for CustomCommandLine {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let words: Vec<String> = match node.value() {
            ConfigValue::Text(line) => line.split_whitespace().map(String::from).collect(),
            _ => node.get()?,
        };
        match words.split_first() {
            Some((program, arguments)) => Ok(Self { program: program.clone(), arguments: arguments.to_vec() }),
            None => Err(node.expected("a program and its arguments")),
        }
    }
}

config_field!(CustomCommandLine, |_| json_schema!({"type": ["string", "array"], "items": {"type": "string"}}));

impl NativeCollectorConfig for CustomcmdConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut files = Vec::new();
        for file in &self.files {
            files.push(file.node.input_path()?);
        }
        Ok(Box::new(CustomcmdCollector {
            files,
            commands: self.commands,
            excluded_metrics: self.exclude_metrics,
            timeout: timeout_or_default(self.timeout),
            guard: TimeoutGuard::default(),
        }))
    }
}

/// The collector that reads the operator's files and runs the operator's commands.
struct CustomcmdCollector {
    files: Vec<PathBuf>,
    commands: Vec<CustomCommandLine>,
    excluded_metrics: Vec<String>,
    timeout: Duration,
    /// The guard that runs calls on another thread, and gives up on one that blocks.
    guard: TimeoutGuard,
}

/// The line protocol that one file or command has given in a round.
struct CustomcmdText {
    /// The file's path or the command's program, for errors.
    origin: String,
    bytes: Result<Vec<u8>, CollectError>,
}

impl Collector for CustomcmdCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut texts = self.read_files();
        texts.extend(self.run_commands());

        let mut reader = LineReader::default();
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut errors = Vec::new();
        for CustomcmdText { origin, bytes } in texts {
            let bytes = match bytes {
                Ok(bytes) => bytes,
                Err(error) => {
                    errors.push(error.0);
                    continue;
                }
            };
            let bad_lines = reader.read_all(&bytes, round.time, &mut table, &mut batch);
            match bad_lines.as_slice() {
                [] => {}
                [only] => errors.push(format!("{origin}: {only}")),
                [first, others @ ..] => errors.push(format!("{origin}: {first}, and {} more bad lines", others.len())),
            }
        }

        for message in batch.messages(&table) {
            if !self.excluded_metrics.iter().any(|name| name == message.series().name()) {
                round.messages.push(message);
            }
        }
        if errors.is_empty() { Ok(()) } else { Err(CollectError(errors.join("; "))) }
    }

    /// Checks only that the files exist, since a command might change the node.
    fn probe(&mut self) -> Result<(), CollectError> {
        for path in &self.files {
            path.metadata().map_err(|error| CollectError::in_file(path, error))?;
        }
        Ok(())
    }
}

impl CustomcmdCollector {
    fn read_files(&mut self) -> Vec<CustomcmdText> {
        let mut texts = Vec::new();
        for path in &self.files {
            let origin = path.display().to_string();
            let path = path.clone();
            let bytes = match self.guard.call(&origin, self.timeout, move || read_bytes(&path, MAX_OUTPUT_BYTES)) {
                Ok(result) => result,
                Err(blocked) => Err(CollectError::about(&origin, blocked)),
            };
            texts.push(CustomcmdText { origin, bytes });
        }
        texts
    }

    /// Runs the commands side by side, and returns their output in the order of the options.
    fn run_commands(&self) -> Vec<CustomcmdText> {
        let timeout = self.timeout;
        parallel_map("customcmd", MAX_CONCURRENT_COMMANDS, &self.commands, |command| {
            let input = "";
            let output = ExternalProgram::new(&command.program, timeout).run_checked(&command.arguments, input);
            CustomcmdText { origin: command.program.clone(), bytes: output.map(|output| output.stdout) }
        })
    }
}
