//! A guest of any kind, on a node that is made up for it.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use ccrt_message::{Batch, Message, Series, SeriesTable};
use ccrt_sandbox::{
    GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, GuestStatistics, HostContext, Module,
    TestEnvironment, Tier,
};
use ccrt_system::Host;

use crate::mocks::Mocking;
use crate::script::Script;

const MAX_LOG_LINES: usize = 60;

enum Guest {
    Processor(GuestProcessor),
    Aggregator(GuestAggregator),
    /// With the failure of each round that had one.
    Collector(GuestCollector, Vec<String>),
}

pub(crate) struct Stage {
    guest: Guest,
    table: SeriesTable,
    rehearsal: Arc<TestEnvironment>,
    mocking: Arc<Mocking>,
    root: tempfile::TempDir,
}

/// Numbered as Linux does: first one thread of every core, and then the next.
fn make_node(root: &Path, script: &Script) -> std::io::Result<()> {
    let [sockets, cores, threads] = script.topology;
    for id in 0..sockets * cores * threads {
        let cpu = root.join(format!("sys/devices/system/cpu/cpu{id}"));
        let socket = id / cores % sockets;
        fs::create_dir_all(cpu.join("topology"))?;
        fs::create_dir_all(cpu.join(format!("node{socket}")))?;
        fs::write(cpu.join("topology/physical_package_id"), socket.to_string())?;
        fs::write(cpu.join("topology/core_id"), (id % cores).to_string())?;
    }
    fs::create_dir_all(root.join("proc/sys/kernel"))?;
    fs::write(root.join("proc/sys/kernel/hostname"), &script.hostname)
}

fn with_log(message: impl ToString, mut log: Vec<String>) -> String {
    log.truncate(MAX_LOG_LINES);
    let message = message.to_string().trim_end().to_owned();
    if log.is_empty() {
        message
    } else {
        format!("{message}\nthe guest's log:\n  {}", log.join("\n").replace('\n', "\n  "))
    }
}

impl Stage {
    pub(crate) fn new(module: &Module, script: &Script) -> Result<Self> {
        let root = tempfile::tempdir()?;
        let rehearsal = Arc::new(TestEnvironment::default());
        let mocking = Arc::new(Mocking::default());
        make_node(root.path(), script)?;
        mocking.apply(&script.mocks, root.path())?;
        rehearsal.set_time(script.start);
        let world = HostContext {
            host: Host::new(root.path()).into(),
            outside: mocking.clone(),
            state: None,
            rehearsal: Some(rehearsal.clone()),
        };
        let module = module.clone();
        let settings = GuestSettings { world, ..script.settings.clone() };
        let guest = match script.kind {
            GuestKind::Processor => GuestProcessor::start(module, settings).map(Guest::Processor),
            GuestKind::Aggregator => GuestAggregator::start(module, settings).map(Guest::Aggregator),
            GuestKind::Collector => {
                GuestCollector::start(module, settings).map(|collector| Guest::Collector(collector, Vec::new()))
            }
        };
        let guest = guest.map_err(|problem| anyhow!(with_log(problem, rehearsal.take_log())))?;
        Ok(Self { guest, table: SeriesTable::default(), rehearsal, mocking, root })
    }

    /// Runs all of a script's rounds.
    pub(crate) fn play(&mut self, script: &Script, batch_size: usize) -> Result<Vec<Message>> {
        let mut results = Vec::new();
        for (index, round) in script.rounds.iter().enumerate() {
            results.extend(self.round(script, index, &round.messages, batch_size)?);
        }
        Ok(results)
    }

    /// One round. Beyond the script's last, its mocks start over while the time goes on.
    pub(crate) fn round(
        &mut self,
        script: &Script,
        index: usize,
        messages: &[Message],
        batch_size: usize,
    ) -> Result<Vec<Message>> {
        self.mocking.apply(&script.rounds[index % script.rounds.len()].mocks, self.root.path())?;
        self.rehearsal.set_time(script.time_of(index));
        let table = &mut self.table;
        let mut results = Vec::new();
        for messages in messages.chunks(batch_size) {
            let mut batch = Batch::default();
            for message in messages.iter() {
                batch.push_message(message, table);
            }
            match &mut self.guest {
                Guest::Processor(processor) => {
                    processor.process(&mut batch, table, &mut Vec::new());
                    results.extend(batch.messages(table));
                }
                Guest::Aggregator(aggregator) => aggregator.observe(batch.rows(), &batch, table),
                Guest::Collector(..) => {}
            }
        }
        Ok(match &mut self.guest {
            Guest::Processor(_) => results,
            Guest::Aggregator(aggregator) => aggregator.finish(script.time_of(index), script.time_of(index + 1)),
            Guest::Collector(collector, failures) => {
                let collected = collector.collect(script.time_of(index));
                failures.extend(collected.failure.map(|failure| format!("round {}: {failure}", index + 1)));
                collected.messages
            }
        })
    }

    /// Retires the series that haven't come since the last call.
    pub(crate) fn retire_idle(&mut self) {
        let retired = self.table.retire_idle();
        match &mut self.guest {
            Guest::Processor(processor) => processor.retire(&retired),
            Guest::Aggregator(aggregator) => aggregator.retire(&retired),
            Guest::Collector(..) => {}
        }
    }

    /// Where the messages of a series were dealt with.
    pub(crate) fn tier(&mut self, series: &Series) -> Option<&'static str> {
        let id = self.table.intern(series);
        match &self.guest {
            Guest::Processor(processor) => processor.tier(id).map(|tier| match tier {
                Tier::Plan => "plan",
                Tier::Numbers => "numbers",
                Tier::Messages => "messages",
            }),
            Guest::Aggregator(aggregator) => Some(if aggregator.has_selected(id) { "selected" } else { "ignored" }),
            Guest::Collector(..) => None,
        }
    }

    /// All that the guest has decided about a series, in words.
    pub(crate) fn plan(&mut self, series: &Series) -> Option<String> {
        match &self.guest {
            Guest::Processor(processor) => processor.describe_plan(self.table.intern(series)),
            _ => self.tier(series).map(String::from),
        }
    }

    pub(crate) fn statistics(&self) -> GuestStatistics {
        match &self.guest {
            Guest::Processor(processor) => processor.statistics(),
            Guest::Aggregator(aggregator) => aggregator.statistics(),
            Guest::Collector(collector, _) => collector.statistics(),
        }
    }

    /// Messages, results and rounds that the guest has failed on.
    pub(crate) fn failures(&self) -> u64 {
        self.statistics().failed
            + if let Guest::Collector(_, failures) = &self.guest { failures.len() as u64 } else { 0 }
    }

    /// `message`, followed by the guest's log.
    pub(crate) fn with_log(&self, message: impl ToString) -> String {
        let mut log = self.rehearsal.take_log();
        if let Guest::Collector(_, failures) = &self.guest {
            log.extend_from_slice(failures);
        }
        with_log(message, log)
    }
}
