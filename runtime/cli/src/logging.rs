//! Diagnostics, which go to stderr or to a file.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use ccrt_config::ConfigWarnings;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

#[derive(clap::Args)]
#[group(id = "logging")]
pub(crate) struct Options {
    /// Append diagnostics to this file
    #[arg(long, global = true, value_name = "FILE", default_value = "stderr")]
    log: String,
    /// The least that is worth a diagnostic
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub(crate) loglevel: Threshold,
    /// Start each diagnostic with its time, as in a file
    #[arg(long, global = true)]
    logdate: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Threshold {
    Debug,
    Info,
    #[value(alias = "warning")]
    Warn,
    #[value(alias = "err", alias = "crit", alias = "fatal")]
    Error,
}

/// `warning: ...`, as compilers write it. In a file, each line starts with its time.
struct Plain {
    with_time: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Plain {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        if self.with_time {
            write!(line, "{:.3} ", jiff::Timestamp::now())?;
        }
        line.write_str(match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            Level::INFO => "info: ",
            _ => "debug: ",
        })?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

pub(crate) fn start(options: &Options) -> Result<()> {
    let (writer, with_time) = match options.log.as_str() {
        "stderr" => (BoxMakeWriter::new(std::io::stderr), options.logdate),
        "stdout" => (BoxMakeWriter::new(std::io::stdout), options.logdate),
        path => {
            let file =
                File::options().append(true).create(true).open(path).with_context(|| format!("can't open {path}"))?;
            (BoxMakeWriter::new(Arc::new(file)), true)
        }
    };
    let level = match options.loglevel {
        Threshold::Debug => Level::DEBUG,
        Threshold::Info => Level::INFO,
        Threshold::Warn => Level::WARN,
        Threshold::Error => Level::ERROR,
    };
    let ours = Targets::new().with_target("ccrt", level).with_target("runtime", level);
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(Plain { with_time })
        .with_writer(writer);
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(ours).with(lines))?)
}

/// Reports why the program ends, on stderr wherever the log goes.
pub(crate) fn fatal(options: &Options, error: &anyhow::Error) {
    if options.log != "stderr" {
        tracing::error!("{error:#}");
    }
    // With stderr gone, the exit code is all that is left.
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
}

/// Calls `read`, and logs the warnings that it has collected even if it fails.
pub(crate) fn with_warnings<T>(read: impl FnOnce(&ConfigWarnings) -> T) -> T {
    let warnings = ConfigWarnings::default();
    let result = read(&warnings);
    for warning in warnings.take().iter() {
        tracing::warn!("{warning}");
    }
    result
}
