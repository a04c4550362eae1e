//! `lctl get_param`: bytes and operations for each Lustre file system of a client.

use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::files::words_after;
use crate::meters::{Forms, Measure, Meters};
use crate::metrics::NODE;
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

/// A line reads `NAME SAMPLES samples [UNIT] MIN MAX SUM`. These count from after the name.
const SAMPLES: usize = 0;
const SUM: usize = 5;

/// Each count's line, word, name, name as a rate, and unit.
const COUNTS: [(&str, usize, &str, Option<&str>, &str); 10] = [
    ("read_bytes", SAMPLES, "lustre_read_requests", Some("lustre_read_requests_rate"), "requests"),
    ("write_bytes", SAMPLES, "lustre_write_requests", Some("lustre_write_requests_rate"), "requests"),
    ("read_bytes", SUM, "lustre_read_bytes", Some("lustre_read_bw"), "bytes"),
    ("write_bytes", SUM, "lustre_write_bytes", Some("lustre_write_bw"), "bytes"),
    ("open", SAMPLES, "lustre_open", None, ""),
    ("close", SAMPLES, "lustre_close", None, ""),
    ("setattr", SAMPLES, "lustre_setattr", None, ""),
    ("getattr", SAMPLES, "lustre_getattr", None, ""),
    ("statfs", SAMPLES, "lustre_statfs", None, ""),
    ("inode_permission", SAMPLES, "lustre_inode_permission", None, ""),
];

struct Lustrestat {
    lctl: Program,
    meters: Meters,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let forms = Forms::read_with_differences(options)?;
    let measures = COUNTS.into_iter().enumerate().flat_map(|(column, (.., name, rate, unit))| {
        let columns = || column..column + 1;
        let total = Measure::total(name, columns()).unit(unit).when(forms.totals);
        let difference = Measure::difference(format!("{name}_diff"), columns()).unit(unit).when(forms.differences);
        let rate = rate.map(|rate| Measure::rate(rate, columns()).unit(format!("{unit}/sec")).when(forms.rates));
        [total, difference].into_iter().chain(rate)
    });
    Ok(Box::new(Lustrestat {
        lctl: Program::read(options, "lctl")?.at(options, "lctl_command")?.with_sudo(options.or_default("use_sudo")?),
        meters: Meters::read(options, ("LustreCollector", "Lustre"), "lustre_", measures)?,
    }))
}

impl Collector for Lustrestat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        let output = self.lctl.run(&["get_param", "llite.*.stats"], "")?;
        for (device, lines) in output.text().split("llite.").filter_map(|section| section.split_once(".stats=")) {
            // Lustre has no line for what hasn't happened yet.
            let readings = COUNTS.map(|(line, word, ..)| {
                words_after(lines, line).map_or(Some(0), |mut words| words.nth(word)?.parse().ok())
            });
            pass.report(device, &[NODE, ("device", device)], &readings);
        }
        output.status?;
        if pass.is_empty() { Err(self.lctl.failure("it reports no file system")) } else { Ok(()) }
    }
}
