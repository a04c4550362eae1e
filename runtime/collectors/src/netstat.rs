//! `/proc/net/dev`: bytes and packets for each interface.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{Problem, Table};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::counter::{Counter, counts, signed};
use crate::devices::Devices;
use crate::metrics::{Metrics, NODE};
use crate::round::read_text;
use crate::{Collector, Failure, Round};

/// Each count's column, name, name as a rate, and unit.
const COLUMNS: [(usize, &str, &str, &str); 4] = [
    (0, "net_bytes_in", "net_bytes_in_bw", "bytes"),
    (1, "net_pkts_in", "net_pkts_in_bw", "packets"),
    (8, "net_bytes_out", "net_bytes_out_bw", "bytes"),
    (9, "net_pkts_out", "net_pkts_out_bw", "packets"),
];

struct Netstat {
    path: PathBuf,
    metrics: Metrics,
    /// With their aliases. Empty for all.
    included: Vec<String>,
    absolute: bool,
    derived: bool,
    interfaces: Devices<[Column; COLUMNS.len()]>,
    previous: Option<Instant>,
}

struct Column {
    counter: Counter,
    total: Option<Series>,
    rate: Option<Series>,
}

pub(crate) fn configure(options: &mut Table<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, Problem> {
    let mut included: Vec<String> = options.or_default("include_devices")?;
    for (name, aliases) in options.child("interface_aliases").map_or(Ok(&[][..]), |node| node.entries())? {
        let aliases: Vec<String> = aliases.get()?;
        if included.contains(name) {
            included.extend(aliases);
        }
    }
    Ok(Box::new(Netstat {
        path: host.path("/proc/net/dev"),
        metrics: Metrics::read(
            options,
            ("NetstatCollector", "Network"),
            COLUMNS.iter().flat_map(|column| [column.1, column.2]),
        )?,
        included,
        absolute: options.optional("send_abs_values")?.unwrap_or(true),
        derived: options.or_default("send_derived_values")?,
        interfaces: Devices::default(),
        previous: None,
    }))
}

impl Collector for Netstat {
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure> {
        let text = read_text(&self.path)?;
        let seconds = if self.derived { round.seconds_since(&mut self.previous) } else { None };
        let mut result = Err(Failure::in_file(&self.path, "it has none of the interfaces in include_devices"));
        for (name, line) in text.lines().filter_map(|line| line.trim_start().rsplit_once(':')) {
            if !self.included.is_empty() && !self.included.iter().any(|included| included == name) {
                continue;
            }
            result = Ok(());
            let tags = [NODE, ("stype", "network"), ("stype-id", name)];
            let column = |(_, total, rate, unit)| Column {
                counter: Counter::default(),
                total: self.metrics.series(total, ValueType::Int, &tags, Some(unit)).filter(|_| self.absolute),
                rate: self.metrics.series(rate, ValueType::Float, &tags, Some(&format!("{unit}/sec"))),
            };
            let readings = counts::<10>(line.split_ascii_whitespace());
            self.interfaces.visit(
                name,
                || COLUMNS.map(column),
                |columns| {
                    for (column, reading) in columns.iter_mut().zip(COLUMNS.map(|column| readings[column.0])) {
                        reading.inspect(|&count| round.push(column.total.as_ref(), signed(count)));
                        if let Some((increase, seconds)) = column.counter.advance(reading).zip(seconds) {
                            round.push(column.rate.as_ref(), Number::Float(increase as f64 / seconds));
                        }
                    }
                },
            );
        }
        self.interfaces.end_round();
        result
    }
}
