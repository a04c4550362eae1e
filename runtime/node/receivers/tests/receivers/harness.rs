//! Runs one receiver with a router that keeps what it gets, and has the checks that the tests share.
//!
//! An entry is one receiver's configuration. A bridge is a receiver that brings in another database's metrics. A step
//! is one of the times, an interval apart, at which a query is evaluated.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once};

use ccrt_config::{AgentConfig, ConfigError, ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{LineReader, ReadOptions};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};
use ccrt_network::ShutdownTrigger;
use ccrt_receivers::{Payload, Receipt, Receiver, ReceiverHealth, RouterHandle, Submission};
use serde_json::{Value, json};

use crate::process::{wait_for, wait_until};

/// The log of all tests in this process. Each receiver has a name of its own, by which its lines are found.
static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Appends the lines of `tracing` to [`LOG`].
struct ReceiverLogWriter;

impl std::io::Write for ReceiverLogWriter {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        LOG.lock().unwrap().write(line)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// The messages that a [`RecordingRouter`] has kept, and the switch by which a test makes it act as full.
#[derive(Default)]
struct RecordingRouterState {
    messages: Mutex<Vec<Message>>,
    /// True while the router drops every submission, as it does when the sinks are full.
    is_full: AtomicBool,
    /// The number of submissions that were dropped because of `is_full`.
    dropped_submissions: AtomicUsize,
}

/// A router that keeps all messages. Only the receiver holds it, so it is dropped when the receiver ends.
struct RecordingRouter(Arc<RecordingRouterState>);

impl RouterHandle for RecordingRouter {
    fn submit(&self, submission: Submission) -> bool {
        let Self(state) = self;
        if state.is_full.load(SeqCst) {
            state.dropped_submissions.fetch_add(1, SeqCst);
            return true;
        }

        let mut kept = state.messages.lock().unwrap();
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
        let _ = submission.reply.send(receipt);
        true
    }
}

/// Configures a receiver from `entry`, and returns the result and the warnings.
pub(crate) fn configure(name: &str, entry: &Value) -> (Result<Receiver, ConfigError>, Vec<ConfigError>) {
    let warnings = ConfigWarnings::default();
    let node = ConfigNode::parse("receivers.json", &format!("{entry:#}"), &warnings).unwrap();
    (ccrt_receivers::configure(name, &node), warnings.take())
}

/// A receiver that a test has started, with everything that it has delivered and logged.
pub(crate) struct ReceiverRun {
    name: String,
    router_state: Arc<RecordingRouterState>,
    health: Arc<ReceiverHealth>,
    /// The trigger that stops the receiver. It is `None` once the receiver has been asked to stop.
    shutdown: Option<ShutdownTrigger>,
}

impl ReceiverRun {
    /// Starts the receiver that `entry` configures, which must cause no warning.
    pub(crate) fn start(entry: &Value) -> Self {
        let polls_once = false;
        Self::launch(entry, polls_once)
    }

    /// Runs one poll as `--once` does. The poll runs to its end, although the receiver is asked to stop at once.
    pub(crate) fn once(entry: &Value) -> Self {
        let polls_once = true;
        Self::launch(entry, polls_once).stop()
    }

    fn launch(entry: &Value, polls_once: bool) -> Self {
        static LOGGING: Once = Once::new();
        static RUN_COUNT: AtomicUsize = AtomicUsize::new(0);
        LOGGING.call_once(|| tracing_subscriber::fmt().with_writer(|| ReceiverLogWriter).init());

        let name = format!("run{}", RUN_COUNT.fetch_add(1, SeqCst));
        let (receiver, warnings) = configure(&name, entry);
        assert_eq!(warnings, []);
        let mut receiver = receiver.unwrap();
        assert!(receiver.is_polling() || !polls_once);
        receiver.open().unwrap();

        let shutdown = ShutdownTrigger::default();
        let router_state = Arc::<RecordingRouterState>::default();
        let health = receiver.health.clone();
        receiver.start(Arc::new(RecordingRouter(router_state.clone())), shutdown.subscribe(), polls_once).unwrap();
        Self { name, router_state, health, shutdown: Some(shutdown) }
    }

    /// Asks the receiver to stop, and waits until it has dropped its router.
    pub(crate) fn stop(mut self) -> Self {
        self.shutdown = None;
        wait_until("the receiver's end", || Arc::strong_count(&self.router_state) == 1);
        self
    }

    /// Returns the messages that the receiver has delivered so far.
    pub(crate) fn messages(&self) -> Vec<Message> {
        self.router_state.messages.lock().unwrap().clone()
    }

    /// Waits until `is_enough` accepts the delivered messages, and returns them.
    #[track_caller]
    pub(crate) fn wait(&self, is_enough: impl Fn(&[Message]) -> bool) -> Vec<Message> {
        wait_for("messages", || {
            let messages = self.messages();
            is_enough(&messages).then_some(messages)
        })
    }

    /// Returns the messages in the form of [`format_message`], sorted. Their meta `source` must have `source_prefix`.
    #[track_caller]
    pub(crate) fn lines(&self, source_prefix: &str) -> Vec<String> {
        let source = format!("{source_prefix}({})", self.name);
        let mut lines = Vec::new();
        for message in self.messages() {
            assert_eq!(message.series().meta_value("source"), Some(&*source));
            lines.push(format_message(&message));
        }
        lines.sort();
        lines
    }

    /// Returns the number of samples that the receiver has refused.
    pub(crate) fn refused(&self) -> u64 {
        self.health.refused.load(SeqCst)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.health.failure().is_some()
    }

    /// Waits until the receiver reports a failure, or with `false` until it reports none.
    #[track_caller]
    pub(crate) fn wait_until_failing(&self, is_failing: bool) {
        wait_until("a change of health", || self.is_failing() == is_failing);
    }

    /// Returns the lines that the receiver has logged. Skipped polls are left out, since they depend on the load.
    pub(crate) fn log(&self) -> Vec<String> {
        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        let prefix = format!(" {}: ", self.name);
        let mut lines = Vec::new();
        for line in log.lines() {
            if let Some((_, text)) = line.split_once(&prefix)
                && !line.ends_with("polls skipped so far")
            {
                lines.push(text.to_owned());
            }
        }
        lines
    }

    /// Checks that the receiver is failing, and that its log has `words`.
    #[track_caller]
    pub(crate) fn assert_failure(&self, words: &str) {
        assert!(self.is_failing() && self.log().concat().contains(words), "no failure with {words:?}");
    }

    /// Lets the router act as if the sinks were full, while `work` runs and until it has dropped a submission.
    pub(crate) fn while_full<T>(&self, work: impl FnOnce() -> T) -> T {
        self.router_state.is_full.store(true, SeqCst);
        let result = work();
        wait_until("a submission", || self.router_state.dropped_submissions.swap(0, SeqCst) > 0);
        self.router_state.is_full.store(false, SeqCst);
        result
    }
}

impl Drop for ReceiverRun {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The receiver's log: {:#?}", self.log());
        }
    }
}

/// Returns a message as `name,tag=value [meta=value] VALUE`, without its time and its meta `source`.
pub(crate) fn format_message(message: &Message) -> String {
    let mut text = message.series().to_string();
    for (key, value) in message.series().meta() {
        if key != "source" {
            text += &format!(" [{key}={value}]");
        }
    }
    for field in message.fields() {
        text += &match field {
            ("value", ValueRef::Number(Number::Float(value))) => format!(" {value}"),
            ("value", ValueRef::Number(Number::Int(value))) => format!(" {value}i"),
            (key, value) => format!(" {key}={value:?}"),
        };
    }
    text
}

/// Returns a message's first field, which must be a float.
pub(crate) fn value_of(message: &Message) -> f64 {
    match message.values().next() {
        Some(ValueRef::Number(Number::Float(value))) => value,
        other => panic!("{other:?} is no float"),
    }
}

pub(crate) fn has_metric(messages: &[Message], name: &str) -> bool {
    messages.iter().any(|message| message.series().name() == name)
}

/// Returns a copy of the object `entry`, with the keys of `changes` set.
pub(crate) fn with(entry: &Value, changes: Value) -> Value {
    let mut entry = entry.clone();
    entry.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    entry
}

/// Checks that each case's changes to `entry` cause an error that has a position and the case's words.
#[track_caller]
pub(crate) fn assert_config_errors(entry: &Value, cases: &[(Value, &str)]) {
    for (changes, words) in cases {
        let (result, _warnings) = configure("bad", &with(entry, changes.clone()));
        let error = result.err().map(|error| error.to_string());
        let is_right = |error: &String| error.starts_with("receivers.json:") && error.contains(words);
        assert!(error.as_ref().is_some_and(is_right), "{changes} gave {error:?}");
    }
}

/// Returns the entry of the receiver `name` in `configs/bridge.json`.
pub(crate) fn bridge_example(name: &str) -> Value {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../configs/bridge.json");
    let warnings = ConfigWarnings::default();
    let config = AgentConfig::from_root(&ConfigNode::read(&path, &warnings).unwrap()).unwrap();
    assert_eq!(warnings.take(), []);
    serde_json::from_str::<Value>(&config.receivers.to_json()).unwrap()[name].take()
}

/// Returns a bridge's entry with a step every 100 ms, and without a delay.
pub(crate) fn with_fast_steps(entry: &Value) -> Value {
    with(entry, json!({"interval": "100ms", "delay": "0s"}))
}

/// Checks that there are several messages, whose times are consecutive multiples of 100 ms.
#[track_caller]
pub(crate) fn assert_every_step(messages: &[Message]) {
    assert!(messages.len() > 1 && messages[0].time % 100_000_000 == 0);
    for pair in messages.windows(2) {
        assert_eq!(pair[1].time - pair[0].time, 100_000_000);
    }
}
