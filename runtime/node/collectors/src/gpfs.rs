//! `mmpmon`: bytes and operations for each GPFS (Storage Scale) file system.

use std::ops::Range;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::meters::{Forms, Measure, Meters};
use crate::metrics::NODE;
use crate::mounts::excluded_filesystems;
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

/// The counters of `fs_io_s`, with those that are summed side by side.
const KEYS: [&str; 8] = ["_br_", "_bw_", "_rdc_", "_wc_", "_oc_", "_cc_", "_dir_", "_iu_"];

/// Each quantity's name, name as a rate, counters and unit.
const QUANTITIES: [(&str, &str, Range<usize>, &str); 11] = [
    ("gpfs_bytes_read", "gpfs_bw_read", 0..1, "bytes"),
    ("gpfs_bytes_written", "gpfs_bw_write", 1..2, "bytes"),
    ("gpfs_num_reads", "gpfs_reads_rate", 2..3, "requests"),
    ("gpfs_num_writes", "gpfs_writes_rate", 3..4, "requests"),
    ("gpfs_num_opens", "gpfs_opens_rate", 4..5, "requests"),
    ("gpfs_num_closes", "gpfs_closes_rate", 5..6, "requests"),
    ("gpfs_num_readdirs", "gpfs_readdirs_rate", 6..7, "requests"),
    ("gpfs_num_inode_updates", "gpfs_inode_updates_rate", 7..8, "requests"),
    ("gpfs_bytes_total", "gpfs_bw_total", 0..2, "bytes"),
    ("gpfs_iops", "gpfs_iops_rate", 2..4, "requests"),
    ("gpfs_metaops", "gpfs_metaops_rate", 4..8, "requests"),
];

struct Gpfs {
    mmpmon: Program,
    meters: Meters,
    excluded: Vec<String>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, _: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let forms = Forms::read_with_differences(options)?;
    let sums: bool = options.or_default("send_total_values")?;
    let bandwidths: bool = options.or_default("send_bandwidths")?;
    let measures = QUANTITIES.into_iter().flat_map(|(name, rate, columns, unit)| {
        let is_wanted = sums || columns.len() == 1;
        let has_rate = (is_wanted && forms.rates) || (bandwidths && unit == "bytes");
        [
            Measure::total(name, columns.clone()).unit(unit).when(is_wanted && forms.totals),
            Measure::difference(format!("{name}_diff"), columns.clone())
                .unit(unit)
                .when(is_wanted && forms.differences),
            Measure::rate(rate, columns).unit(format!("{unit}/sec")).when(has_rate),
        ]
    });
    Ok(Box::new(Gpfs {
        mmpmon: Program::read(options, "mmpmon")?
            .at(options, "mmpmon_path")?
            .with_sudo(options.or_default("use_sudo")?),
        meters: Meters::read(options, ("GpfsCollector", "GPFS"), "", measures)?,
        excluded: excluded_filesystems(options)?,
    }))
}

impl Collector for Gpfs {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        let output = self.mmpmon.run(&["-p", "-s"], "once fs_io_s\n")?;
        let text = output.text();
        let mut result = output.status.clone();
        for line in text.lines().filter_map(|line| line.strip_prefix("_fs_io_s_ ")) {
            let words: Vec<_> = line.split_ascii_whitespace().collect();
            let value = |key: &str| words.chunks_exact(2).find(|pair| pair[0] == key).map(|pair| pair[1]);
            // Without a mounted file system, the name is a dash.
            let Some(name) = value("_fs_").filter(|name| *name != "-") else { continue };
            match value("_rc_") {
                _ if self.excluded.iter().any(|excluded| excluded == name) => {}
                Some("0") => {
                    pass.report(name, &[NODE, ("filesystem", name)], &KEYS.map(|key| value(key)?.parse().ok()));
                }
                code => {
                    let what = format_args!("the status of {name} is {}", code.unwrap_or("missing"));
                    result = result.and(Err(self.mmpmon.failure(what)));
                }
            }
        }
        result?;
        if pass.is_empty() { Err(self.mmpmon.failure("it reports no file system")) } else { Ok(()) }
    }
}
