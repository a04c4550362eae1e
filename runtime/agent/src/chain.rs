//! One `process_messages`: the rules, and then the modules that it names.

use ccrt_config::{Json, Node, Problem};
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_sandbox::Processor;

use crate::Modules;
use crate::modules::Builtin;

/// Processors that run one after the other.
#[derive(Default)]
pub struct Chain {
    processors: Vec<Processor>,
    dropped: Vec<Row>,
}

impl From<Vec<Processor>> for Chain {
    fn from(processors: Vec<Processor>) -> Self {
        Self { processors, dropped: Vec::new() }
    }
}

impl Chain {
    /// Starts the guests for `process_messages`. `place` says whose they are, such as `sink.out`.
    pub fn read(place: &str, process_messages: Option<&Node>, modules: &Modules) -> Result<Self, Problem> {
        Self::read_with_legacy_keys(place, process_messages, Vec::new(), modules)
    }

    pub(crate) fn read_with_legacy_keys(
        place: &str,
        process_messages: Option<&Node>,
        mut rules: Vec<(String, Node)>,
        modules: &Modules,
    ) -> Result<Self, Problem> {
        let (mut names, mut has_rules) = (Vec::new(), false);
        for object in process_messages.map_or(&[][..], Node::one_or_many) {
            let mut table = object.table()?;
            names.extend(table.or_default::<Vec<Node>>("modules")?);
            has_rules |= !table.into_rest().is_empty();
        }
        rules.extend(process_messages.filter(|_| has_rules).map(|node| ("process_messages".into(), node.clone())));

        let config = rules.last().map(|entry| entry.1.clone()).map(|last| last.with_json(Json::Object(rules)));
        let builtin = config.map(|config| modules.builtin(Builtin::Rules, &format!("{place} rules"), config));
        let guests = builtin.into_iter().chain(names.iter().map(|name| modules.named(name, place)));
        let processors = guests.map(|guest| guest.and_then(|(module, settings)| Processor::start(module, settings)));
        processors.collect::<Result<Vec<_>, _>>().map(Self::from)
    }

    /// Appends those of `modules` that aren't in the chain yet.
    pub fn append_the_rest(&mut self, modules: &Modules) -> Result<(), Problem> {
        let present: Vec<_> = self.processors.iter().map(|processor| processor.settings().name.clone()).collect();
        for (module, settings) in modules.all().filter(|guest| !present.contains(&guest.1.name)) {
            self.processors.push(Processor::start(module.clone(), settings.clone())?);
        }
        Ok(())
    }

    /// The processors, in order.
    pub fn processors(&self) -> &[Processor] {
        &self.processors
    }

    /// Replaces the messages of `batch` by their results. Returns those that were dropped.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> &[Row] {
        self.dropped.clear();
        self.processors.iter_mut().for_each(|processor| processor.process(batch, table, &mut self.dropped));
        &self.dropped
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.processors.iter_mut().for_each(|processor| processor.retire(series));
    }

    /// Logs what went wrong in each guest's life, and returns the messages that this cost.
    pub fn sum_up(&self) -> u64 {
        let mut lost = 0;
        for processor in &self.processors {
            let (settings, statistics) = (processor.settings(), processor.statistics());
            let name = &settings.name;
            if statistics.failed > 0 {
                let dropped = settings.on_error == ccrt_sandbox::OnError::Drop;
                let fate = if dropped { "were dropped" } else { "passed unchanged" };
                tracing::warn!(
                    "module {name}: failed on {} of {} messages, which {fate}",
                    statistics.failed,
                    statistics.received
                );
                lost += if dropped { statistics.failed } else { 0 };
            }
            log_counters(name, &statistics);
        }
        lost
    }
}

pub(crate) fn log_counters(name: &str, statistics: &ccrt_sandbox::Statistics) {
    if statistics.denied > 0 {
        tracing::warn!("module {name}: {} calls were denied", statistics.denied);
    }
    statistics.counters.iter().for_each(|(counter, count)| tracing::info!("module {name}: {counter} = {count}"));
    tracing::debug!("module {name}: {statistics:?}");
}
