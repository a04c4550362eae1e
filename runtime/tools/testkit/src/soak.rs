//! A long run, which shows a guest's memory and its time per message.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use ccrt_config::ByteSize;
use ccrt_message::{Message, SeriesBuilder, ValueRef};
use ccrt_sandbox::{GuestKind, Module};

use crate::checks::messages_or_awkward;
use crate::script::Script;
use crate::stage::Stage;
use crate::{TestOptions, TestReport};

const MESSAGES_PER_ROUND: usize = 64;

/// The run doubles in length from one look at the memory to the next, so that a list which
/// doubles its capacity shows each time. It goes on to the last only while memory grows.
const FIRST_LOOK: usize = 64;
const LEAST_ROUNDS: usize = 512;
const MOST_ROUNDS: usize = 8192;

/// Rounds over which time is measured, with no new series.
const TIMED_ROUNDS: usize = 32;

struct Soak<'a> {
    stage: Stage,
    script: &'a Script,
    messages: Vec<Message>,
    rounds: usize,
}

pub(crate) fn run(module: &Module, script: &Script, options: &TestOptions, report: &mut TestReport) {
    let mut measured = None;
    report.add_check("memory doesn't keep growing", || {
        let mut soak =
            Soak { stage: Stage::new(module, script)?, script, messages: messages_or_awkward(script)?, rounds: 0 };
        let verdict = soak.watch_memory();
        measured = Some((soak.time_per_message()?, soak.stage.statistics().memory));
        verdict
    });
    let Some((time, memory)) = measured else { return };
    report.measured = measured;
    if let Some(budget) = options.time_per_message {
        report.add_check("time per message is within its budget", || {
            (time <= budget).then_some(()).ok_or_else(|| anyhow!("it takes {time:?}, and may take {budget:?}"))
        });
    }
    if let Some(budget) = options.memory {
        let excess = || anyhow!("it needs {}, and may have {}", ByteSize(memory), ByteSize(budget));
        report.add_check("memory is within its budget", || (memory <= budget).then_some(()).ok_or_else(excess));
    }
}

impl Soak<'_> {
    /// The case's messages over and over, as time goes on. Returns how many the round had.
    fn round(&mut self, with_new_series: bool) -> Result<usize> {
        let mut batch = Vec::new();
        let time = self.script.time_of(self.rounds);
        for at in 0..MESSAGES_PER_ROUND {
            let mut message = self.messages[(self.rounds * MESSAGES_PER_ROUND + at) % self.messages.len()].clone();
            // Series come and go, as jobs do.
            if with_new_series && at == self.rounds % MESSAGES_PER_ROUND {
                let fields = message
                    .fields()
                    .map(|(key, value): (&str, ValueRef<'_>)| (key.to_owned(), value.to_value()))
                    .collect();
                message = Message::with_fields(
                    SeriesBuilder::default().start_from(message.series()).tag("soak", &self.rounds.to_string()),
                    fields,
                    0,
                )?;
            }
            message.time = time.saturating_add(self.script.interval / MESSAGES_PER_ROUND as i64 * at as i64);
            batch.push(message);
        }
        let results = self.stage.round(self.script, self.rounds, &batch, usize::MAX)?;
        self.rounds += 1;
        Ok(if self.script.kind == GuestKind::Collector { results.len() } else { batch.len() })
    }

    fn watch_memory(&mut self) -> Result<()> {
        let retire_every = self.messages.len().div_ceil(MESSAGES_PER_ROUND).max(8);
        let mut sizes = Vec::new();
        loop {
            while self.rounds < FIRST_LOOK << sizes.len() {
                self.round(true)?;
                if self.rounds.is_multiple_of(retire_every) {
                    self.stage.retire_idle();
                }
                let faults = self.stage.statistics().faults;
                ensure!(
                    faults == 0,
                    self.stage.with_log(format!("the guest had to be restarted in round {}", self.rounds))
                );
            }
            sizes.push(self.stage.statistics().memory);
            if self.rounds >= LEAST_ROUNDS && matches!(sizes[..], [.., before, now] if now <= before) {
                return Ok(());
            }
            if self.rounds >= MOST_ROUNDS && has_levelled_off(&sizes) {
                return Ok(());
            }
            let shown = || sizes.iter().map(|&size| ByteSize(size).to_string()).collect::<Vec<_>>().join(", ");
            ensure!(
                self.rounds < MOST_ROUNDS,
                "it grew each time that the run doubled, up to {MOST_ROUNDS} rounds: {}",
                shown()
            );
        }
    }

    fn time_per_message(&mut self) -> Result<Duration> {
        let before = self.stage.statistics().busy;
        let mut messages = 0;
        for _ in 0..TIMED_ROUNDS {
            messages += self.round(false)?;
        }
        Ok((self.stage.statistics().busy - before) / messages.clamp(1, u32::MAX as usize) as u32)
    }
}

/// A leak's steps double with the run. A collected heap rises to its goal, and then only creeps.
fn has_levelled_off(sizes: &[usize]) -> bool {
    let mut steps = sizes.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
    steps.next_back().zip(steps.max()).is_some_and(|(last, largest)| last < largest / 2)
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
