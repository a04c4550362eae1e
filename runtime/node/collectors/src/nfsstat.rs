//! `nfsstat`: the calls of each NFS operation since the previous round, for version 3 or 4.

use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Series, ValueType};
use ccrt_system::Host;

use crate::counter::{Counter, signed};
use crate::devices::Devices;
use crate::metrics::{ANY_NAME, Metrics, NODE};
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

struct Nfsstat {
    program: Program,
    version: &'static str,
    prefix: &'static str,
    metrics: Metrics,
    operations: Devices<(Counter, Option<Series>)>,
    previous: Option<Instant>,
}

pub(crate) fn configure_v3(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    configure(options, "Nfs3Collector", "v3", "nfs3_")
}

pub(crate) fn configure_v4(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    configure(options, "Nfs4Collector", "v4", "nfs4_")
}

fn configure(
    options: &mut ObjectReader<'_>,
    source: &'static str,
    version: &'static str,
    prefix: &'static str,
) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics = Metrics::read_prefixed(options, (source, "NFS"), prefix, ANY_NAME)?.with_meta("version", version);
    let program = Program::read(options, "nfsstat")?.at(options, "nfsstat")?;
    Ok(Box::new(Nfsstat { program, version, prefix, metrics, operations: Devices::default(), previous: None }))
}

impl Collector for Nfsstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        round.seconds_since(&mut self.previous);
        let result = self.report(round);
        self.operations.end_round();
        result
    }
}

impl Nfsstat {
    fn report(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let output = self.program.run(&["-l", "--all"], "")?.complete()?;
        let text = output.text();
        let calls = |side| Vec::from_iter(text.lines().filter_map(|line| parse(line, self.version, side)));
        // A node that is both reports what it asks of others.
        let found = ["client", "server"].into_iter().map(|side| (side, calls(side))).find(|found| !found.1.is_empty());
        let (side, calls) =
            found.ok_or_else(|| self.program.failure(format_args!("it reports no NFS {} calls", self.version)))?;
        for (operation, count) in calls {
            let series = || self.metrics.series(&format!("{}{operation}", self.prefix), ValueType::Int, &[NODE], None);
            self.operations.visit(
                &format!("{side} {operation}"),
                || (Counter::default(), series()),
                |(counter, series)| {
                    counter.advance(Some(count)).inspect(|&calls| round.push(series.as_ref(), signed(calls)));
                },
            );
        }
        Ok(())
    }
}

/// The operation and count of a line such as `nfs v3 client getattr: 7`.
fn parse<'a>(line: &'a str, version: &str, side: &str) -> Option<(&'a str, u64)> {
    let (label, count) = line.split_once(':')?;
    let mut words = label.split_ascii_whitespace();
    words.by_ref().take(3).eq(["nfs", version, side]).then_some((words.next()?, count.trim().parse().ok()?))
}
