//! Sets up the log, which goes to stderr, to stdout or to a file.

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

/// The arguments for the log, which every subcommand takes.
#[derive(clap::Args)]
#[group(id = "logging")]
pub(crate) struct LoggingArgs {
    /// Append diagnostics to this file
    #[arg(long, global = true, value_name = "FILE", default_value = "stderr")]
    log: String,
    /// The least that is worth a diagnostic
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub(crate) loglevel: MinimumLogLevel,
    /// Start each diagnostic with its time, as in a file
    #[arg(long, global = true)]
    logdate: bool,
}

/// The least severe kind of event that is still logged, as `--loglevel` names it.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum MinimumLogLevel {
    Debug,
    Info,
    #[value(alias = "warning")]
    Warn,
    #[value(alias = "err", alias = "crit", alias = "fatal")]
    Error,
}

/// The format of a log line, such as `warning: ...`, as compilers write it.
struct PlainLogFormat {
    /// True if each line starts with its time.
    has_time: bool,
}

impl<S, N> FormatEvent<S, N> for PlainLogFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        if self.has_time {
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

/// Installs the process's log. It has the events of ccrt's own crates, and no events of their dependencies.
pub(crate) fn start(args: &LoggingArgs) -> Result<()> {
    let mut format = PlainLogFormat { has_time: args.logdate };
    let writer = match args.log.as_str() {
        "stderr" => BoxMakeWriter::new(std::io::stderr),
        "stdout" => BoxMakeWriter::new(std::io::stdout),
        path => {
            let file =
                File::options().append(true).create(true).open(path).with_context(|| format!("can't open {path}"))?;
            format.has_time = true;
            BoxMakeWriter::new(Arc::new(file))
        }
    };
    let level = match args.loglevel {
        MinimumLogLevel::Debug => Level::DEBUG,
        MinimumLogLevel::Info => Level::INFO,
        MinimumLogLevel::Warn => Level::WARN,
        MinimumLogLevel::Error => Level::ERROR,
    };

    let filter = Targets::new().with_target("ccrt", level).with_target("runtime", level);
    let output = tracing_subscriber::fmt::layer().log_internal_errors(false).event_format(format).with_writer(writer);
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(filter).with(output))?)
}

/// Reports the error that ends the program on stderr, and in the log too if that goes elsewhere.
pub(crate) fn report_fatal_error(args: &LoggingArgs, error: &anyhow::Error) {
    if args.log != "stderr" {
        tracing::error!("{error:#}");
    }
    // With stderr gone, the exit code is all that is left.
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
}

/// Calls `read`, which reads a configuration, and logs the warnings that it has collected even if it fails.
pub(crate) fn with_warnings<T>(read: impl FnOnce(&ConfigWarnings) -> T) -> T {
    let warnings = ConfigWarnings::default();
    let result = read(&warnings);
    for warning in warnings.take() {
        tracing::warn!("{warning}");
    }
    result
}
