//! What guests return. The input is a script for the guest `puppet`, after a byte that chooses its kind.

use std::fmt::Write;
use std::sync::OnceLock;

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_sandbox::{GuestAggregator, GuestCollector, GuestLimits, GuestProcessor, GuestSettings, Module};

use crate::readable::assert_readable;

const BATCHES: [&str; 3] = [
    "a,t=1 value=1.5 1\nb value=-2i 2\na,t=1 value=1e308 3\nc text=\"x\",value=3u 4",
    "d value=true 5\na,t=1 value=0 6\nb value=9223372036854775807i 7",
    "c text=\"y\",value=4u 8\nb value=1i 9",
];

/// So few that ids are retired and used again.
const MAX_SERIES: usize = 4;

static PUPPET: OnceLock<Module> = OnceLock::new();

/// Supplies the guest in `guests/testing/puppet`, which the target `guest_output` needs.
pub fn use_puppet(module: Module) {
    PUPPET.get_or_init(|| module);
}

/// What `work` makes of each batch. It is told first which series the table has retired.
fn for_each_batch(mut work: impl FnMut(&[SeriesId], &mut Batch, &mut SeriesTable) -> Vec<Message>) -> Vec<Message> {
    let mut table = SeriesTable::new(MAX_SERIES);
    let mut retired = Vec::new();
    let results = BATCHES.into_iter().flat_map(|lines| {
        let mut batch = Batch::default();
        assert_eq!(LineReader::default().read_all(lines.as_bytes(), 0, &mut table, &mut batch), []);
        let results = work(&retired, &mut batch, &mut table);
        retired = table.trim();
        results
    });
    results.collect()
}

/// Whatever a guest answers, only sound messages may come of it.
pub(crate) fn guest_output(input: &[u8]) -> bool {
    let (Some((kind, script)), puppet) = (input.split_first(), PUPPET.get().unwrap().clone()) else { return false };
    let hex = script.iter().fold(String::new(), |mut hex, byte| write!(hex, "{byte:02x}").map(|()| hex).unwrap());
    let config = ConfigNode::parse("script.json", &format!("\"{hex}\""), &ConfigWarnings::default()).unwrap();
    let settings = GuestSettings {
        limits: GuestLimits { series: 4, ..GuestLimits::default() },
        ..GuestSettings::new("puppet", config)
    };
    let results = match kind % 3 {
        0 => GuestProcessor::start(puppet, settings).map(|mut guest| {
            for_each_batch(|retired, batch, table| {
                let mut dropped = Vec::new();
                guest.retire(retired);
                guest.process(batch, table, &mut dropped);
                batch.rows().chain(dropped).map(|row| batch.message(row, table)).collect()
            })
        }),
        1 => GuestAggregator::start(puppet, settings).map(|mut guest| {
            for_each_batch(|retired, batch, table| {
                guest.retire(retired);
                guest.observe(batch.rows(), batch, table);
                guest.finish(0, 10)
            })
        }),
        _ => GuestCollector::start(puppet, settings)
            .map(|mut guest| (0..3).flat_map(|time| guest.collect(time).messages).collect()),
    };
    results.inspect(|messages| assert_readable(messages)).is_ok_and(|messages| !messages.is_empty())
}
