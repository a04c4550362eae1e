//! Runs one receiver, with a router that keeps what it gets.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once};

use ccrt_config::{AgentConfig, ConfigError, ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{LineReader, ReadOptions};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};
use ccrt_network::ShutdownTrigger;
use ccrt_receivers::{Payload, Receipt, Receiver, ReceiverHealth, RouterHandle, Submission};
use serde_json::{Value, json};

use crate::process::wait_for;

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl std::io::Write for Log {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        LOG.lock().unwrap().write(line)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Shared {
    messages: Mutex<Vec<Message>>,
    is_full: AtomicBool,
    turned_away: AtomicUsize,
}

/// The receiver holds the only one, so its end is the receiver's.
struct Keeper(Arc<Shared>);

impl RouterHandle for Keeper {
    fn submit(&self, submission: Submission) -> bool {
        if self.0.is_full.load(SeqCst) {
            self.0.turned_away.fetch_add(1, SeqCst);
            return true;
        }
        let mut kept = self.0.messages.lock().unwrap();
        let mut receipt = Receipt::default();
        match submission.payload {
            Payload::Messages(messages) => kept.extend_from_slice(&messages),
            Payload::Lines(lines, precision) => {
                let mut table = SeriesTable::default();
                let mut batch = Batch::default();
                let mut reader = LineReader::new(ReadOptions { precision, ..ReadOptions::default() });
                receipt.bad_lines = reader.read_all(&lines, 0, &mut table, &mut batch);
                receipt.refused = receipt.bad_lines.len() as u64;
                kept.extend(batch.messages(&table));
            }
        }
        drop(submission.reply.send(receipt));
        true
    }
}

/// A receiver that has been started.
pub(crate) struct Run {
    name: String,
    shared: Arc<Shared>,
    health: Arc<ReceiverHealth>,
    stopper: Option<ShutdownTrigger>,
}

pub(crate) fn configure(name: &str, entry: &Value) -> (Result<Receiver, ConfigError>, Vec<ConfigError>) {
    let warnings = ConfigWarnings::default();
    let node = ConfigNode::parse("receivers.json", &format!("{entry:#}"), &warnings).unwrap();
    (ccrt_receivers::configure(name, &node), warnings.take())
}

impl Run {
    pub(crate) fn start(entry: &Value) -> Self {
        Self::launch(entry, false)
    }

    /// Polls once, to the end, although the agent has asked it to stop.
    pub(crate) fn once(entry: &Value) -> Self {
        Self::launch(entry, true).stop()
    }

    fn launch(entry: &Value, once: bool) -> Self {
        static LOGGING: Once = Once::new();
        static RUNS: AtomicUsize = AtomicUsize::new(0);
        LOGGING.call_once(|| tracing_subscriber::fmt().with_writer(|| Log).init());
        let name = format!("run{}", RUNS.fetch_add(1, SeqCst));
        let (receiver, warnings) = configure(&name, entry);
        assert_eq!(warnings, []);
        let mut receiver = receiver.unwrap();
        let stopper = ShutdownTrigger::default();
        let shared = Arc::<Shared>::default();
        assert!(receiver.polls() || !once);
        receiver.open().unwrap();
        let health = receiver.health.clone();
        receiver.start(Arc::new(Keeper(shared.clone())), stopper.subscribe(), once).unwrap();
        Self { name, shared, health, stopper: Some(stopper) }
    }

    /// Asks the receiver to stop, and waits until it has dropped its router.
    pub(crate) fn stop(mut self) -> Self {
        self.stopper = None;
        wait_for("the receiver's end", || (Arc::strong_count(&self.shared) == 1).then_some(()));
        self
    }

    pub(crate) fn messages(&self) -> Vec<Message> {
        self.shared.messages.lock().unwrap().clone()
    }

    /// The messages, once they are as `is_enough` wants them.
    #[track_caller]
    pub(crate) fn wait(&self, is_enough: impl Fn(&[Message]) -> bool) -> Vec<Message> {
        wait_for("messages", || Some(self.messages()).filter(|messages| is_enough(messages)))
    }

    /// The messages as sorted text, without their times and their `source`, which must be of this kind.
    #[track_caller]
    pub(crate) fn lines(&self, kind: &str) -> Vec<String> {
        let messages = self.messages();
        let source = format!("{kind}({})", self.name);
        for message in messages.iter() {
            assert_eq!(message.series().meta_value("source"), Some(&*source));
        }
        let mut lines: Vec<_> = messages.iter().map(show).collect();
        lines.sort();
        lines
    }

    pub(crate) fn refused(&self) -> u64 {
        self.health.refused.load(SeqCst)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.health.failure().is_some()
    }

    #[track_caller]
    pub(crate) fn wait_until_failing(&self, is_failing: bool) {
        wait_for("a change of health", || (self.is_failing() == is_failing).then_some(()));
    }

    /// What the receiver has logged, a line each. Skipped polls are left out, since they depend on the machine's load.
    pub(crate) fn log(&self) -> Vec<String> {
        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        let prefix = format!(" {}: ", self.name);
        let lines = log.lines().filter(|line| !line.ends_with("polls skipped so far"));
        lines.filter_map(|line| Some(line.split_once(&prefix)?.1.to_owned())).collect()
    }

    #[track_caller]
    pub(crate) fn assert_failure(&self, words: &str) {
        assert!(self.is_failing() && self.log().concat().contains(words), "no failure with {words:?}");
    }

    /// Plays sinks without room while `work` runs, and until a submission has been turned away.
    pub(crate) fn while_full<T>(&self, work: impl FnOnce() -> T) -> T {
        self.shared.is_full.store(true, SeqCst);
        let result = work();
        wait_for("a submission", || (self.shared.turned_away.swap(0, SeqCst) > 0).then_some(()));
        self.shared.is_full.store(false, SeqCst);
        result
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The receiver's log: {:#?}", self.log());
        }
    }
}

/// `name,tag=value [meta=value] VALUE`.
pub(crate) fn show(message: &Message) -> String {
    let series = message.series();
    let meta = series.meta().filter(|entry| entry.0 != "source").map(|(key, value)| format!(" [{key}={value}]"));
    let fields = message.fields().map(|field| match field {
        ("value", ValueRef::Number(Number::Float(value))) => format!(" {value}"),
        ("value", ValueRef::Number(Number::Int(value))) => format!(" {value}i"),
        (key, value) => format!(" {key}={value:?}"),
    });
    std::iter::once(series.to_string()).chain(meta).chain(fields).collect()
}

pub(crate) fn value_of(message: &Message) -> f64 {
    match message.values().next() {
        Some(ValueRef::Number(Number::Float(value))) => value,
        other => panic!("{other:?} is no float"),
    }
}

pub(crate) fn has(messages: &[Message], name: &str) -> bool {
    messages.iter().any(|message| message.series().name() == name)
}

/// `entry`, with the keys of `changes` set.
pub(crate) fn with(entry: &Value, changes: Value) -> Value {
    let mut entry = entry.clone();
    entry.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    entry
}

/// Checks that each set of changes makes `entry` an error with a position and those words.
#[track_caller]
pub(crate) fn assert_problems(entry: &Value, cases: &[(Value, &str)]) {
    for (changes, words) in cases {
        let problem = configure("bad", &with(entry, changes.clone())).0.err().map(|problem| problem.to_string());
        let is_right = |problem: &String| problem.starts_with("receivers.json:") && problem.contains(words);
        assert!(problem.as_ref().is_some_and(is_right), "{changes} gave {problem:?}");
    }
}

/// A receiver of `configs/bridge.json`.
pub(crate) fn example(name: &str) -> Value {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../configs/bridge.json");
    let warnings = ConfigWarnings::default();
    let config = AgentConfig::from_root(&ConfigNode::read(&path, &warnings).unwrap()).unwrap();
    assert_eq!(warnings.take(), []);
    serde_json::from_str::<Value>(&config.receivers.to_json()).unwrap()[name].take()
}

/// The options that make a test's polls quick and frequent.
pub(crate) fn brisk(entry: &Value) -> Value {
    with(entry, json!({"interval": "100ms", "delay": "0s"}))
}

/// Checks that the messages' times, of which there are several, lie exactly 100 ms apart.
#[track_caller]
pub(crate) fn assert_every_step(messages: &[Message]) {
    assert!(messages.len() > 1 && messages[0].time % 100_000_000 == 0);
    for pair in messages.windows(2) {
        assert_eq!(pair[1].time - pair[0].time, 100_000_000);
    }
}
