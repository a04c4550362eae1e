//! Runs a guest for many rounds, to see whether its memory keeps growing and how long a message takes.
//!
//! This long run is the *soak*. A *guest* is a running WebAssembly module. A *round* is one step of a test: an interval
//! of input, or one call of a collector. A *budget* is a limit on time or memory from the options.

use anyhow::{Result, bail, ensure};
use ccrt_config::ByteSize;
use ccrt_message::{Message, SeriesBuilder};
use ccrt_sandbox::{GuestKind, Module};

use crate::checks::input_or_awkward_messages;
use crate::harness::{GuestHarness, WHOLE_ROUND};
use crate::options::TestOptions;
use crate::report::{MeasuredUsage, TestReport};
use crate::scenario::TestScenario;

const MESSAGES_PER_ROUND: usize = 64;

/// The number of rounds before memory is first sampled. The run doubles in length from one sample to the
/// next, so that a leaking list that doubles its capacity grows between any two samples.
const ROUNDS_BEFORE_FIRST_SAMPLE: usize = 64;

/// The number of rounds that every guest runs. The run goes on only while memory grows.
const MIN_ROUNDS: usize = 512;
const MAX_ROUNDS: usize = 8192;

/// The number of rounds, without new series, over which the time per message is measured.
const TIMED_ROUNDS: usize = 32;

/// Runs the soak, and adds the memory check, the measurements and the checks of any budgets to the report.
pub(crate) fn run(module: &Module, scenario: &TestScenario, options: &TestOptions, report: &mut TestReport) {
    let mut usage = None;
    report.run_check("memory doesn't keep growing", || {
        let mut soak = GuestSoak::start(module, scenario)?;
        let memory_result = soak.check_memory_levels_off();
        // A guest that leaks is measured too.
        usage = Some(soak.measure_usage()?);
        memory_result
    });

    report.usage = usage;
    let Some(MeasuredUsage { time_per_message, memory }) = usage else { return };

    if let Some(budget) = options.time_per_message {
        report.run_check("time per message is within its budget", || {
            ensure!(time_per_message <= budget, "it takes {time_per_message:?}, and may take {budget:?}");
            Ok(())
        });
    }
    if let Some(budget) = options.memory {
        report.run_check("memory is within its budget", || {
            ensure!(memory <= budget, "it needs {}, and may have {}", ByteSize(memory), ByteSize(budget));
            Ok(())
        });
    }
}

/// A soak in progress, which sends a guest a scenario's messages over and over while simulated time goes on.
struct GuestSoak<'a> {
    harness: GuestHarness,
    scenario: &'a TestScenario,
    /// The messages that are sent in a cycle. There is at least one.
    messages: Vec<Message>,
    completed_rounds: usize,
}

impl<'a> GuestSoak<'a> {
    fn start(module: &Module, scenario: &'a TestScenario) -> Result<Self> {
        let harness = GuestHarness::start(module, scenario)?;
        Ok(Self { harness, scenario, messages: input_or_awkward_messages(scenario)?, completed_rounds: 0 })
    }

    /// Runs rounds in which series come and go, as jobs do. Fails if the guest faults or its memory keeps growing.
    fn check_memory_levels_off(&mut self) -> Result<()> {
        let mut sizes = Vec::new();
        loop {
            self.run_with_new_series_until(ROUNDS_BEFORE_FIRST_SAMPLE << sizes.len())?;
            sizes.push(self.harness.statistics().memory);

            let has_stopped_growing = matches!(sizes[..], [.., previous, latest] if latest <= previous);
            if self.completed_rounds >= MIN_ROUNDS && has_stopped_growing {
                return Ok(());
            }
            if self.completed_rounds >= MAX_ROUNDS {
                break;
            }
        }

        if !has_levelled_off(&sizes) {
            let shown: Vec<_> = sizes.iter().map(|&size| ByteSize(size).to_string()).collect();
            bail!("it grew each time that the run doubled, up to {MAX_ROUNDS} rounds: {}", shown.join(", "));
        }
        Ok(())
    }

    /// Runs rounds that each have one new series, until `total_rounds` are complete. Fails if the guest faults.
    fn run_with_new_series_until(&mut self, total_rounds: usize) -> Result<()> {
        // Idle series are retired at most once per cycle of the messages, so that the case's own series stay.
        let rounds_between_retirements = self.messages.len().div_ceil(MESSAGES_PER_ROUND).max(8);

        while self.completed_rounds < total_rounds {
            let mut batch = self.next_batch();
            let replaced = &mut batch[self.completed_rounds % MESSAGES_PER_ROUND];
            *replaced = with_soak_tag(replaced, self.completed_rounds)?;
            self.run_round(&batch)?;

            if self.completed_rounds.is_multiple_of(rounds_between_retirements) {
                self.harness.retire_idle_series();
            }
            if self.harness.statistics().faults > 0 {
                let message = format!("the guest had to be restarted in round {}", self.completed_rounds);
                bail!(self.harness.append_guest_log(&message));
            }
        }
        Ok(())
    }

    /// Runs [`TIMED_ROUNDS`] more rounds, and returns the guest's time per message and its memory afterwards.
    fn measure_usage(&mut self) -> Result<MeasuredUsage> {
        let busy_before = self.harness.statistics().busy;
        let mut message_count = 0;
        for _ in 0..TIMED_ROUNDS {
            let batch = self.next_batch();
            let output = self.run_round(&batch)?;
            message_count += if self.scenario.kind == GuestKind::Collector { output.len() } else { batch.len() };
        }

        let statistics = self.harness.statistics();
        let divisor = message_count.clamp(1, u32::MAX as usize) as u32;
        Ok(MeasuredUsage { time_per_message: (statistics.busy - busy_before) / divisor, memory: statistics.memory })
    }

    /// Returns the next messages of the cycle, with timestamps that are spread over the next round.
    fn next_batch(&self) -> Vec<Message> {
        let round_start = self.scenario.round_start(self.completed_rounds);
        let spacing = self.scenario.interval / MESSAGES_PER_ROUND as i64;
        let already_sent = self.completed_rounds * MESSAGES_PER_ROUND;

        let mut batch = Vec::with_capacity(MESSAGES_PER_ROUND);
        for position in 0..MESSAGES_PER_ROUND {
            let mut message = self.messages[(already_sent + position) % self.messages.len()].clone();
            message.time = round_start.saturating_add(spacing * position as i64);
            batch.push(message);
        }
        batch
    }

    /// Runs the next round, and returns the guest's output.
    fn run_round(&mut self, batch: &[Message]) -> Result<Vec<Message>> {
        let output = self.harness.run_round(self.scenario, self.completed_rounds, batch, WHOLE_ROUND)?;
        self.completed_rounds += 1;
        Ok(output)
    }
}

/// Returns a copy of `message` with the tag `soak=ROUND`, which makes it the first message of a new series.
fn with_soak_tag(message: &Message, round: usize) -> Result<Message> {
    let fields = message.fields().map(|(key, value)| (key.to_owned(), value.to_value())).collect();
    let mut builder = SeriesBuilder::default();
    builder.start_from(message.series()).tag("soak", &round.to_string());
    Ok(Message::with_fields(&mut builder, fields, message.time)?)
}

/// Returns true if the last growth of memory was less than half of the largest growth before it.
///
/// A leak's growth doubles as the run doubles. A garbage-collected heap rises to its goal, and then grows only
/// slightly.
fn has_levelled_off(sizes: &[usize]) -> bool {
    let mut growths = sizes.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
    let Some(last_growth) = growths.next_back() else { return false };
    growths.max().is_some_and(|largest_growth| last_growth < largest_growth / 2)
}

#[cfg(test)]
mod tests {
    use super::has_levelled_off;

    #[test]
    fn a_heap_that_creeps_is_told_from_a_leak() {
        assert!(has_levelled_off(&[4096, 4096, 4608, 5632, 7680, 8512, 8576, 8640]));
        assert!(!has_levelled_off(&[1088, 1152, 1280, 1536, 2048, 3072, 5120, 9216]));
        assert!(!has_levelled_off(&[4096, 4096, 4608, 5632, 7680, 8704, 10752, 14848]));
    }
}
