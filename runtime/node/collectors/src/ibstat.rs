//! `/sys/class/infiniband`: bytes and packets for each port that has an address.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::{Host, TimeoutGuard};

use crate::files::{entries, read_line, read_number};
use crate::meters::{Forms, Measure, Meters};
use crate::metrics::NODE;
use crate::{CollectError, Collector, CollectorRound};

/// The kernel asks the adapter's firmware for each counter.
const PATIENCE: Duration = Duration::from_secs(2);

const FILES: [&str; 4] = ["port_rcv_data", "port_xmit_data", "port_rcv_packets", "port_xmit_packets"];

/// Data is counted in words of this many bytes.
const WORD: u64 = 4;

struct Ibstat {
    folder: PathBuf,
    meters: Meters,
    excluded: Vec<String>,
    guard: TimeoutGuard,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let forms = Forms::read(options)?;
    let sums = options.or_default("send_total_values")?;
    let quantities = [
        ("ib_recv", 0..1, WORD, "bytes"),
        ("ib_xmit", 1..2, WORD, "bytes"),
        ("ib_recv_pkts", 2..3, 1, "packets"),
        ("ib_xmit_pkts", 3..4, 1, "packets"),
        ("ib_total", 0..2, WORD, "bytes"),
        ("ib_total_pkts", 2..4, 1, "packets"),
    ];
    let measures = quantities.into_iter().flat_map(|(name, columns, factor, unit)| {
        let (totals, rates) = if columns.len() > 1 { (sums, sums && forms.rates) } else { (forms.totals, forms.rates) };
        [
            Measure::total(name, columns.clone()).unsigned().times(factor).unit(unit).when(totals),
            Measure::rate(format!("{name}_bw"), columns).times(factor).unit(format!("{unit}/sec")).when(rates),
        ]
    });
    Ok(Box::new(Ibstat {
        folder: host.path("/sys/class/infiniband"),
        meters: Meters::read(options, ("InfinibandCollector", "Network"), "", measures)?,
        excluded: options.or_default("exclude_devices")?,
        guard: TimeoutGuard::default(),
    }))
}

impl Collector for Ibstat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut pass = self.meters.begin(round);
        let mut result = Ok(());
        for (device, folder) in entries(&self.folder).into_iter().filter(|device| !self.excluded.contains(&device.0)) {
            for (port, folder) in entries(&folder.join("ports")) {
                match self.guard.call(&device, PATIENCE, move || read_port(&folder)) {
                    Ok(Some((lid, counts))) => {
                        let tags = [NODE, ("device", &device), ("port", &port), ("lid", &lid)];
                        let readings = counts.each_ref().map(|count| count.as_ref().ok().copied());
                        pass.report(&format!("{device}/{port}/{lid}"), &tags, &readings);
                        result = result.and(CollectError::first(counts.map(|count| count.map(drop))));
                    }
                    Ok(None) => {}
                    Err(stuck) => result = result.and(Err(CollectError::of(&device, stuck))),
                }
            }
        }
        if result.is_ok() && pass.is_empty() {
            return Err(CollectError::in_file(&self.folder, "there is no InfiniBand port with an address"));
        }
        result
    }
}

/// The local identifier and the counters, unless the port is down or runs Ethernet.
fn read_port(folder: &Path) -> Option<(String, [Result<u64, CollectError>; FILES.len()])> {
    let lid = read_line(&folder.join("lid")).ok().filter(|lid| lid != "0x0")?;
    Some((lid, FILES.map(|file| read_number(&folder.join("counters").join(file)))))
}
