//! Line protocol from files, and from the output of commands.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesTable};
use ccrt_system::{Host, TimeoutGuard};

use crate::files::read_bytes;
use crate::program::{DEFAULT_TIMEOUT, MAX_BYTES, Program, timeout};
use crate::{CollectError, Collector, CollectorRound};

/// How many commands run at once.
const FAN_OUT: usize = 8;

struct Customcmd {
    files: Vec<PathBuf>,
    /// Each has at least its program.
    commands: Vec<Vec<String>>,
    excluded: Vec<String>,
    timeout: Duration,
    guard: TimeoutGuard,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let words = |node: &ConfigNode| {
        let words = if let ConfigValue::Text(line) = node.json() {
            line.split_whitespace().map(String::from).collect()
        } else {
            node.get::<Vec<String>>()?
        };
        if words.is_empty() { Err(node.expected("a program and its arguments")) } else { Ok(words) }
    };
    Ok(Box::new(Customcmd {
        files: options
            .or_default::<Vec<ConfigNode>>("files")?
            .iter()
            .map(ConfigNode::input_path)
            .collect::<Result<_, _>>()?,
        commands: options.or_default::<Vec<ConfigNode>>("commands")?.iter().map(words).collect::<Result<_, _>>()?,
        excluded: options.or_default("exclude_metrics")?,
        timeout: timeout(options, DEFAULT_TIMEOUT)?,
        guard: TimeoutGuard::default(),
    }))
}

fn output_of(words: &[String], timeout: Duration) -> Result<Vec<u8>, CollectError> {
    Program::new(&words[0], timeout).run(&words[1..], "")?.complete().map(|output| output.bytes)
}

impl Collector for Customcmd {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut texts = Vec::new();
        for path in &self.files {
            let name = path.display().to_string();
            let path = path.clone();
            let text = self.guard.call(&name, self.timeout, move || read_bytes(&path, MAX_BYTES));
            texts.push((text.unwrap_or_else(|stuck| Err(CollectError(format!("{name}: {stuck}")))), name));
        }
        for commands in self.commands.chunks(FAN_OUT) {
            std::thread::scope(|scope| {
                let thread = std::thread::Builder::new;
                let started: Vec<_> = commands
                    .iter()
                    .map(|words| thread().spawn_scoped(scope, || output_of(words, self.timeout)))
                    .collect();
                for (running, words) in started.into_iter().zip(commands) {
                    let output = running.ok().and_then(|thread| thread.join().ok());
                    texts.push((
                        output.unwrap_or_else(|| Err(CollectError("can't start a thread".into()))),
                        words[0].clone(),
                    ));
                }
            });
        }

        let mut reader = LineReader::default();
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut failures = Vec::new();
        for (text, name) in texts {
            match text.map(|text| reader.read_all(&text, round.time, &mut table, &mut batch)).as_deref() {
                Ok([]) => {}
                Ok([only]) => failures.push(format!("{name}: {only}")),
                Ok([first, more @ ..]) => failures.push(format!("{name}: {first}, and {} more bad lines", more.len())),
                Err(failure) => failures.push(failure.to_string()),
            }
        }
        round.messages.extend(
            batch.messages(&table).filter(|message| self.excluded.iter().all(|name| name != message.series().name())),
        );
        if failures.is_empty() { Ok(()) } else { Err(CollectError(failures.join("; "))) }
    }

    /// Runs no command.
    fn probe(&mut self) -> Result<(), CollectError> {
        self.files
            .iter()
            .try_for_each(|path| path.metadata().map(drop).map_err(|error| CollectError::in_file(path, error)))
    }
}
