//! `beegfs-ctl --clientstats`: the operations on the metadata or storage servers of BeeGFS On Demand.

use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::devices::Devices;
use crate::metrics::{Metrics, NODE, Origin, canonical_name};
use crate::mounts::{excluded_filesystems, mounts};
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

struct Service {
    origin: Origin,
    node_type: &'static str,
    prefix: &'static str,
    /// Separated by blanks.
    operations: &'static str,
}

const META: Service = Service {
    origin: ("BeegfsMetaCollector", "BeegfsMeta"),
    node_type: "--nodetype=meta",
    prefix: "beegfs_cmeta_",
    operations: "sum ack close entInf fndOwn mkdir create rddir refrEn mdsInf rmdir rmLnk mvDirIns mvFiIns open ren \
        sChDrct sAttr sDirPat stat statfs trunc symlnk unlnk lookLI statLI revalLI openLI createLI hardlnk flckAp \
        flckEn flckRg dirparent listXA getXA rmXA setXA mirror",
};

const STORAGE: Service = Service {
    origin: ("BeegfsStorageCollector", "BeegfsStorage"),
    node_type: "--nodetype=storage",
    prefix: "beegfs_cstorage_",
    operations: "sum ack sChDrct getFSize sAttr statfs trunc close fsync ops-rd MiB-rd/s ops-wr MiB-wr/s gendbg \
        hrtbeat remNode storInf unlnk",
};

struct Beegfs {
    host: Arc<Host>,
    service: Service,
    program: Program,
    metrics: Metrics,
    /// One for each operation, and last the sum of the excluded ones, if there are any.
    names: Vec<String>,
    excluded: Vec<String>,
    series: Devices<Vec<Option<Series>>>,
}

pub(crate) fn configure_meta(
    options: &mut ObjectReader<'_>,
    host: Arc<Host>,
) -> Result<Box<dyn Collector>, ConfigError> {
    configure(options, host, META)
}

pub(crate) fn configure_storage(
    options: &mut ObjectReader<'_>,
    host: Arc<Host>,
) -> Result<Box<dyn Collector>, ConfigError> {
    configure(options, host, STORAGE)
}

fn configure(
    options: &mut ObjectReader<'_>,
    host: Arc<Host>,
    service: Service,
) -> Result<Box<dyn Collector>, ConfigError> {
    let operations = service.operations.split(' ').chain(["other"]);
    let mut names: Vec<_> = operations.map(|operation| format!("{}{operation}", service.prefix)).collect();
    let metrics = Metrics::read_prefixed(options, service.origin, service.prefix, &names)?;
    if !names.iter().any(|name| metrics.is_excluded(name)) {
        names.pop();
    }
    let program = Program::read(options, "beegfs-ctl")?.at(options, "beegfs_path")?;
    let excluded = excluded_filesystems(options)?;
    Ok(Box::new(Beegfs { host, service, program, metrics, names, excluded, series: Devices::default() }))
}

impl Collector for Beegfs {
    /// Having no mount is usual, since they belong to jobs.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let result = CollectError::first(self.mounts()?.iter().map(|mount| self.report(mount, round)));
        self.series.end_round();
        result
    }

    fn probe(&mut self) -> Result<(), CollectError> {
        if self.mounts()?.is_empty() {
            return Err(CollectError("no BeeGFS On Demand file system is mounted".into()));
        }
        self.collect(&mut CollectorRound::now())
    }
}

impl Beegfs {
    fn mounts(&self) -> Result<Vec<String>, CollectError> {
        let on_demand = mounts(&self.host)?.into_iter().filter(|(device, _)| device.contains("beegfs_ondemand"));
        Ok(on_demand.map(|(_, path)| path).filter(|path| !self.excluded.contains(path)).collect())
    }

    fn report(&mut self, mount: &str, round: &mut CollectorRound) -> Result<(), CollectError> {
        let arguments = ["--clientstats", self.service.node_type, &format!("--mount={mount}"), "--allstats"];
        // The program repeats its table until it reads a line.
        let output = self.program.run(&arguments, "\n")?.complete()?;
        let text = output.text();
        let Some(sums) = text.lines().rev().find_map(|line| line.strip_prefix("Sum:")) else { return Ok(()) };
        let values = self.values(sums);
        let series = |name: &String| self.metrics.series(name, ValueType::Float, &[NODE, ("filesystem", mount)], None);
        self.series.visit(
            mount,
            || self.names.iter().map(series).collect(),
            |all| all.iter().zip(values).for_each(|(series, value)| round.push(series.as_ref(), Number::Float(value))),
        );
        Ok(())
    }

    /// A value for each name, from a line such as `12 [sum] 5 [ack]`.
    fn values(&self, line: &str) -> Vec<f64> {
        let mut values = vec![0.0; self.names.len()];
        for (value, operation) in line.split(']').filter_map(|pair| pair.split_once('[')) {
            let name = format!("{}{operation}", self.service.prefix);
            let name = canonical_name(&name);
            let index = if self.metrics.is_excluded(name) {
                Some(values.len() - 1)
            } else {
                self.names.iter().position(|known| known == name)
            };
            if let Some((index, value)) = index.zip(value.trim().parse().ok().filter(|value: &f64| value.is_finite())) {
                values[index] += value;
            }
        }
        values
    }
}
