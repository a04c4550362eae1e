//! `/proc/net/dev`: bytes and packets for each interface.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::counter::counts;
use crate::files::read_text;
use crate::meters::{Forms, Measure, Meters};
use crate::metrics::NODE;
use crate::{CollectError, Collector, CollectorRound};

/// Each count's column, name and unit.
const COLUMNS: [(usize, &str, &str); 4] = [
    (0, "net_bytes_in", "bytes"),
    (1, "net_pkts_in", "packets"),
    (8, "net_bytes_out", "bytes"),
    (9, "net_pkts_out", "packets"),
];

struct Netstat {
    path: PathBuf,
    meters: Meters,
    /// With their aliases. Empty for all.
    included: Vec<String>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let mut included: Vec<String> = options.or_default("include_devices")?;
    for (name, aliases) in options.entries("interface_aliases")? {
        let aliases: Vec<String> = aliases.get()?;
        if included.contains(name) {
            included.extend(aliases);
        }
    }
    let forms = Forms::read(options)?;
    let measures = COLUMNS.into_iter().flat_map(|(column, name, unit)| {
        [
            Measure::total(name, column..column + 1).unit(unit).when(forms.totals),
            Measure::rate(format!("{name}_bw"), column..column + 1).unit(format!("{unit}/sec")).when(forms.rates),
        ]
    });
    let meters = Meters::read(options, ("NetstatCollector", "Network"), "", measures)?;
    Ok(Box::new(Netstat { path: host.path("/proc/net/dev"), meters, included }))
}

impl Collector for Netstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        for (name, line) in read_text(&self.path)?.lines().filter_map(|line| line.trim_start().rsplit_once(':')) {
            if self.included.is_empty() || self.included.iter().any(|included| included == name) {
                let tags = [NODE, ("stype", "network"), ("stype-id", name)];
                pass.report(name, &tags, &counts::<10>(line.split_ascii_whitespace()));
            }
        }
        if pass.is_empty() {
            return Err(CollectError::in_file(&self.path, "it has none of the interfaces in include_devices"));
        }
        Ok(())
    }
}
