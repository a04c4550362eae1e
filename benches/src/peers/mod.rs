//! Ours and other programs on the same work, in turns.

pub(crate) mod idle;
pub(crate) mod relaying;
pub(crate) mod telegraf;
pub(crate) mod threads;

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Peer {
    Collectd,
    Collector,
    Store,
    Telegraf,
    VictoriaMetrics,
}

impl Peer {
    /// That of its program.
    pub(crate) fn name(self) -> &'static str {
        self.name_and_variable().0
    }

    fn name_and_variable(self) -> (&'static str, &'static str) {
        match self {
            Self::Collectd => ("collectd", "CCRT_BENCH_COLLECTD"),
            Self::Collector => ("cc-metric-collector", "CCRT_BENCH_COLLECTOR"),
            Self::Store => ("cc-metric-store", "CCRT_REFERENCE_STORE"),
            Self::Telegraf => ("telegraf", "CCRT_BENCH_TELEGRAF"),
            Self::VictoriaMetrics => ("victoria-metrics", "CCRT_BENCH_VICTORIA_METRICS"),
        }
    }

    /// The program that its variable names, or else the one in `PATH`. Without any, says so.
    pub(crate) fn find(self) -> Option<Command> {
        let (name, variable) = self.name_and_variable();
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let installed = || std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
        let path = std::env::var_os(variable).map(PathBuf::from).or_else(installed);
        if path.is_none() {
            println!("skipped: {name}, whose path {variable} can give");
        }
        std::path::absolute(path?).ok().map(Command::new)
    }

    pub(crate) fn command(self) -> Result<Command> {
        self.find().with_context(|| format!("{} is gone", self.name()))
    }
}
