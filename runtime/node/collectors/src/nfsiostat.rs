//! `/proc/self/mountstats`: the bytes and pages that went through each NFS mount.

use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::counter::counts;
use crate::files::{read_text, words_after};
use crate::meters::{Forms, Measure, Meters};
use crate::metrics::NODE;
use crate::mounts::excluded_filesystems;
use crate::{CollectError, Collector, CollectorRound};

/// The counts on a mount's line `bytes:`.
const COLUMNS: [&str; 8] = ["nread", "nwrite", "dread", "dwrite", "nfsread", "nfswrite", "pageread", "pagewrite"];

struct Nfsiostat {
    path: PathBuf,
    meters: Meters,
    excluded: Vec<String>,
    names_servers: bool,
}

struct Mount<'a> {
    server: &'a str,
    path: &'a str,
    readings: [Option<u64>; COLUMNS.len()],
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let forms = Forms::read(options)?;
    let measures = COLUMNS.into_iter().enumerate().flat_map(|(column, name)| {
        let rate_unit = if name.starts_with("page") { "4K_pages/s" } else { "bytes/sec" };
        [
            Measure::total(format!("nfsio_{name}"), column..column + 1).unit("bytes").when(forms.totals),
            Measure::rate(format!("nfsio_{name}_bw"), column..column + 1).unit(rate_unit).when(forms.rates),
        ]
    });
    Ok(Box::new(Nfsiostat {
        path: host.path("/proc/self/mountstats"),
        meters: Meters::read(options, ("NfsIOStatCollector", "NFS"), "nfsio_", measures)?,
        excluded: excluded_filesystems(options)?,
        names_servers: options.or_default("use_server_as_stype")?,
    }))
}

impl Collector for Nfsiostat {
    /// Having no mount is usual with an automounter.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        for Mount { server, path, readings } in nfs_mounts(&read_text(&self.path)?) {
            if !self.excluded.iter().any(|excluded| excluded == path || excluded == server) {
                let id = if self.names_servers { server } else { path };
                pass.report(id, &[NODE, ("stype", "filesystem"), ("stype-id", id)], &readings);
            }
        }
        Ok(())
    }

    fn probe(&mut self) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        nfs_mounts(&text).next().map(drop).ok_or_else(|| CollectError("no NFS file system is mounted".into()))
    }
}

/// Each section starts with `device SERVER mounted on PATH with fstype TYPE`.
fn nfs_mounts(text: &str) -> impl Iterator<Item = Mount<'_>> {
    text.strip_prefix("device ").unwrap_or(text).split("\ndevice ").filter_map(|section| {
        let (heading, statistics) = section.split_once('\n')?;
        let (server, rest) = heading.split_once(" mounted on ")?;
        let (path, _version) = rest.split_once(" with fstype nfs")?;
        Some(Mount { server, path, readings: counts(words_after(statistics, "bytes:")?) })
    })
}
