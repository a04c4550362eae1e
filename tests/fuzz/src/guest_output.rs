//! Fuzzes the host's handling of what guests return. An input is a byte that chooses the kind of guest, and then a
//! script of answers for the test guest `puppet`.
//!
//! A *guest* is a running WebAssembly module. `puppet` is one that returns whatever its script says. A series is
//! *retired* when the series table forgets it, after which its id may be reused.

use std::fmt::Write;
use std::sync::OnceLock;

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_sandbox::{GuestAggregator, GuestCollector, GuestLimits, GuestProcessor, GuestSettings, Module};

use crate::readable::assert_readable;

/// The batches that a processor or an aggregator is given, as line protocol.
const BATCHES: [&str; 3] = [
    "a,t=1 value=1.5 1\nb value=-2i 2\na,t=1 value=1e308 3\nc text=\"x\",value=3u 4",
    "d value=true 5\na,t=1 value=0 6\nb value=9223372036854775807i 7",
    "c text=\"y\",value=4u 8\nb value=1i 9",
];

/// The size of the series table. It is so small that ids are retired and used again.
const MAX_SERIES: usize = 4;

/// The compiled guest `puppet`, once [`use_puppet`] has supplied it.
static PUPPET: OnceLock<Module> = OnceLock::new();

/// Supplies the guest in `guests/testing/puppet`, which the target `guest_output` needs.
pub fn use_puppet(module: Module) {
    PUPPET.get_or_init(|| module);
}

/// Calls `work` on each batch, and returns all messages that it makes. Its first argument lists the series that the
/// table has retired since the previous call.
fn for_each_batch(mut work: impl FnMut(&[SeriesId], &mut Batch, &mut SeriesTable) -> Vec<Message>) -> Vec<Message> {
    let mut table = SeriesTable::new(MAX_SERIES);
    let mut retired = Vec::new();
    let mut messages = Vec::new();
    for lines in BATCHES {
        let mut batch = Batch::default();
        assert_eq!(LineReader::default().read_all(lines.as_bytes(), 0, &mut table, &mut batch), []);
        messages.extend(work(&retired, &mut batch, &mut table));
        retired = table.trim();
    }
    messages
}

/// Checks that only valid messages come of a guest's answers, whatever they are.
pub(crate) fn guest_output(input: &[u8]) -> bool {
    let puppet = PUPPET.get().unwrap().clone();
    let Some((kind, script)) = input.split_first() else { return false };

    let mut hex = String::new();
    for byte in script {
        write!(hex, "{byte:02x}").unwrap();
    }
    let config = ConfigNode::parse("script.json", &format!("\"{hex}\""), &ConfigWarnings::default()).unwrap();
    let settings = GuestSettings {
        limits: GuestLimits { series: 4, ..GuestLimits::default() },
        ..GuestSettings::new("puppet", config)
    };

    let messages = match kind % 3 {
        0 => run_as_processor(puppet, settings),
        1 => run_as_aggregator(puppet, settings),
        _ => run_as_collector(puppet, settings),
    };
    let Some(messages) = messages else { return false };
    assert_readable(&messages);
    !messages.is_empty()
}

/// Returns the messages that the guest keeps and those that it drops, or `None` if the guest doesn't start.
fn run_as_processor(puppet: Module, settings: GuestSettings) -> Option<Vec<Message>> {
    let mut guest = GuestProcessor::start(puppet, settings).ok()?;
    Some(for_each_batch(|retired, batch, table| {
        let mut dropped = Vec::new();
        guest.retire(retired);
        guest.process(batch, table, &mut dropped);
        batch.rows().chain(dropped).map(|row| batch.message(row, table)).collect()
    }))
}

/// Returns the guest's results for one interval per batch, or `None` if the guest doesn't start.
fn run_as_aggregator(puppet: Module, settings: GuestSettings) -> Option<Vec<Message>> {
    let mut guest = GuestAggregator::start(puppet, settings).ok()?;
    Some(for_each_batch(|retired, batch, table| {
        guest.retire(retired);
        guest.observe(batch.rows(), batch, table);
        let (interval_start, interval_end) = (0, 10);
        guest.finish(interval_start, interval_end)
    }))
}

/// Returns the messages of three calls, or `None` if the guest doesn't start.
fn run_as_collector(puppet: Module, settings: GuestSettings) -> Option<Vec<Message>> {
    let mut guest = GuestCollector::start(puppet, settings).ok()?;
    Some((0..3).flat_map(|time| guest.collect(time).messages).collect())
}
