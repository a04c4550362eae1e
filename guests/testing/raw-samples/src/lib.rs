//! A guest (a WebAssembly module) that exports only `samples`, and breaks that interface's rules. Each row's value,
//! which is an integer, chooses what the guest returns for the row.

use ccrt_guest::bindings::samples::exports::ccrt::guest::samples;
use ccrt_guest::{Config, Guest, Message, Problem};

/// The id that stands for the next whole message.
const NEXT_MESSAGE: u32 = u32::MAX;

/// The processor that returns malformed results.
pub struct RawSamplesProcessor;

impl Guest for RawSamplesProcessor {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self)
    }
}

/// Returns the bytes of one record of the results, with the time and the value 0.
fn record(row: u32, id: u32) -> Vec<u8> {
    [&row.to_le_bytes()[..], &id.to_le_bytes(), &[0; 16]].concat()
}

impl samples::Guest for RawSamplesProcessor {
    fn process(input: samples::Input) -> samples::Output {
        let mut output = samples::Output { results: Vec::new(), messages: Vec::new(), failures: Vec::new() };
        for (row, &bytes) in (0..).zip(input.values.as_chunks().0) {
            let value = u64::from_le_bytes(bytes);
            match value {
                1 => output.results.push(0),
                2 => output.results.extend([record(row + 1, 0), record(row, 0)].concat()),
                3 => output.results.extend(record(1_000_000, 0)),
                4 => output.results.extend(record(row, NEXT_MESSAGE)),
                5 => output.results.extend(record(row, 1_000_000)),
                6 | 7 => {
                    output.results.extend(record(row, NEXT_MESSAGE));
                    output.messages.push(Message::metric("whole", value, 0));
                    if value == 6 {
                        output.failures.push(samples::RowFailure { row, reason: "six".into() });
                    }
                }
                _ => {}
            }
        }
        output
    }

    fn retire(_: Vec<u32>) {}
}

/// The adapter that exports the guest's `lifecycle`.
pub type LifecycleExport = ccrt_guest::Export<RawSamplesProcessor>;

#[cfg(target_family = "wasm")]
ccrt_guest::bindings::lifecycle::export_lifecycle!(LifecycleExport);
#[cfg(target_family = "wasm")]
ccrt_guest::bindings::samples::export_samples!(RawSamplesProcessor);
