//! Benchmarks in which ccrt and its peers, the programs that do a similar job, take turns at the same work.

pub(crate) mod idle;
pub(crate) mod relaying;
pub(crate) mod telegraf;
pub(crate) mod threads;

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

/// A program that ccrt is compared with, if it is installed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PeerProgram {
    Collectd,
    /// ClusterCockpit's node agent.
    CcMetricCollector,
    /// ClusterCockpit's time series database.
    CcMetricStore,
    Telegraf,
    VictoriaMetrics,
}

impl PeerProgram {
    /// Returns the name of the peer's executable.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Collectd => "collectd",
            Self::CcMetricCollector => "cc-metric-collector",
            Self::CcMetricStore => "cc-metric-store",
            Self::Telegraf => "telegraf",
            Self::VictoriaMetrics => "victoria-metrics",
        }
    }

    /// Returns the environment variable that may hold the path of the peer's executable.
    fn path_variable(self) -> &'static str {
        match self {
            Self::Collectd => "CCRT_BENCH_COLLECTD",
            Self::CcMetricCollector => "CCRT_BENCH_COLLECTOR",
            Self::CcMetricStore => "CCRT_REFERENCE_STORE",
            Self::Telegraf => "CCRT_BENCH_TELEGRAF",
            Self::VictoriaMetrics => "CCRT_BENCH_VICTORIA_METRICS",
        }
    }

    /// Returns a command for the executable that the peer's variable names, or else for the one in `PATH`.
    /// If there is neither, prints that the peer is skipped, and returns `None`.
    pub(crate) fn find(self) -> Option<Command> {
        let name = self.name();
        let variable = self.path_variable();
        let path = match std::env::var_os(variable) {
            Some(path) => Some(PathBuf::from(path)),
            None => search_path(name),
        };
        let Some(path) = path else {
            println!("skipped: {name}, whose path {variable} can give");
            return None;
        };
        Some(Command::new(std::path::absolute(path).ok()?))
    }

    /// Returns a command for a peer that [`find`](Self::find) has found before.
    pub(crate) fn command(self) -> Result<Command> {
        self.find().with_context(|| format!("{} is gone", self.name()))
    }
}

/// Returns the first file with this name in the folders of `PATH`.
fn search_path(name: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file())
}
