//! `ps`: the names of the processes that use the most CPU time.

use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Series, ValueType};
use ccrt_system::Host;

use crate::metrics::{Metrics, NODE};
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

const DEFAULT_COUNT: usize = 2;
const MAX_COUNT: usize = 10;

struct Topprocs {
    ps: Program,
    ranks: Vec<Option<Series>>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let count = match options.child("num_procs") {
        Some(node) => (node.get().ok().filter(|count| (1..=MAX_COUNT).contains(count)))
            .ok_or_else(|| node.expected(format_args!("a number from 1 to {MAX_COUNT}")))?,
        None => DEFAULT_COUNT,
    };
    let names: Vec<_> = (1..=MAX_COUNT).map(|rank| format!("topproc{rank}")).collect();
    let metrics = Metrics::read(options, ("TopProcsCollector", "TopProcs"), &names)?;
    let ranks = names[..count].iter().map(|name| metrics.series(name, ValueType::Text, &[NODE], None)).collect();
    Ok(Box::new(Topprocs { ps: Program::read(options, "ps")?, ranks }))
}

impl Collector for Topprocs {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let output = self.ps.run(&["-Ao", "comm", "--sort=-pcpu"], "")?.complete()?;
        // The first line is a heading.
        for (series, name) in self.ranks.iter().zip(output.text().lines().skip(1)) {
            round.push_text(series.as_ref(), name);
        }
        Ok(())
    }
}
