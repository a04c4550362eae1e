//! Implements `runtime process`, which filters line protocol through rules and modules.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use ccrt_agent::JobTableWatcher;
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{SeriesBuilder, ValueType};
use ccrt_pipeline::{LineProtocolFilter, ModuleRegistry, ProcessorChain};
use ccrt_sandbox::GuestSettings;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::logging::with_warnings;
use crate::outcome::CommandOutcome;
use crate::process_context::process_context;

/// The arguments of `runtime process`.
#[derive(clap::Args)]
pub(crate) struct ProcessArgs {
    /// A file with a `process_messages` object
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// A processor to run after the rules; may be repeated
    #[arg(long, value_name = "FILE")]
    module: Vec<PathBuf>,
    /// `config`, `secrets`, `limits`, `on_error` and `grants` for the first --module, then for the second, and so on
    #[arg(long, value_name = "FILE")]
    module_settings: Vec<PathBuf>,
    /// A file with the tables that the rules and modules read, such as {"racks": {"file": "racks.csv", "key": "hostname"}}
    #[arg(long, value_name = "FILE")]
    tables: Option<PathBuf>,
    /// Read and write meta as tags with this prefix
    #[arg(long, value_name = "PREFIX", value_parser = parse_meta_prefix)]
    meta_prefix: Option<String>,
    /// The unit of the input's timestamps: s, ms, us or ns [default: told by magnitude]
    #[arg(long, value_name = "UNIT")]
    precision: Option<Precision>,
    /// How many series to remember at most [default: 250,000, and up to 4 million if they recur]
    #[arg(long, value_name = "COUNT")]
    max_series: Option<usize>,
    /// Read the topology and the jobs from /sys and /proc below this folder
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Line protocol [default: stdin]
    file: Option<PathBuf>,
}

/// Accepts a prefix that is valid as the key of a tag.
fn parse_meta_prefix(prefix: &str) -> Result<String, String> {
    match SeriesBuilder::new("probe").tag(prefix, "probe").field("value", ValueType::Float).build() {
        Ok(_) => Ok(prefix.to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

/// Filters a file or stdin to stdout. The outcome is a failure if an input line is refused, an output line is beyond
/// the limits, or a rule or module fails on a message.
pub(crate) fn process(args: &ProcessArgs) -> Result<CommandOutcome> {
    // The modules stay until the end, because their tables' files are watched only that long.
    let (chain, modules) = with_warnings(|warnings| read_chain(args, warnings))?;
    if let Some(table) = modules.tables().local_jobs() {
        JobTableWatcher::start_polling(table.clone(), modules.context().host.clone())?;
    }
    let read_options = ReadOptions { precision: args.precision, meta_prefix: args.meta_prefix.clone() };
    let mut write_options = WriteOptions::default();
    if let Some(prefix) = &args.meta_prefix {
        write_options.meta = MetaAsTags::Prefixed(prefix.clone());
    }
    let mut filter = LineProtocolFilter::new(read_options, chain, write_options, args.max_series);

    let refused = match &args.file {
        Some(path) if path != "-" => {
            let name = path.display().to_string();
            let input = File::open(path).with_context(|| format!("can't read {name}"))?;
            filter_to_stdout(&mut filter, input, &name)?
        }
        _ => {
            let input = io::stdin().as_fd().try_clone_to_owned().context("can't read stdin")?;
            filter_to_stdout(&mut filter, File::from(input), "stdin")?
        }
    };

    if filter.unwritable() > 0 {
        tracing::error!("left out {} messages whose lines would be beyond the limits", filter.unwritable());
    }
    let failed = filter.chain().log_summary();
    Ok(CommandOutcome::success_if(refused + filter.unwritable() + failed == 0))
}

/// Passes `input` through `filter` until it ends or stdout is closed. Returns the number of refused lines.
fn filter_to_stdout(filter: &mut LineProtocolFilter, mut input: File, input_name: &str) -> Result<u64> {
    // A plain file bypasses the line buffer of the standard library's stdout.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut input_buffer = vec![0; LineProtocolFilter::PIECE_BYTES];
    let mut output_buffer = Vec::new();
    let mut refused = 0;
    loop {
        if let Some(next_tick) = filter.next_tick() {
            let has_input = wait_for_input(&input, next_tick);
            filter.tick(&mut output_buffer);
            if !has_input {
                if !write_output(&mut output, &mut output_buffer)? {
                    return Ok(refused);
                }
                continue;
            }
        }
        let length = match input.read(&mut input_buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.with_context(|| format!("can't read {input_name}"))?,
        };

        // The filter gets the empty piece too, which tells it that the input has ended.
        for refused_line in filter.feed(&input_buffer[..length], &mut output_buffer) {
            tracing::error!("{input_name}: {refused_line}");
            refused += 1;
        }

        if !write_output(&mut output, &mut output_buffer)? || length == 0 {
            return Ok(refused);
        }
    }
}

/// Waits until `deadline` at the latest, and returns true if reading `input` won't block.
fn wait_for_input(input: &File, deadline: Instant) -> bool {
    let timeout = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
    poll(&mut [PollFd::new(input, PollFlags::IN)], timeout.as_ref()).is_ok_and(|ready_count| ready_count > 0)
}

/// Writes and empties `buffer`. Returns false if the reader of `output` has gone.
fn write_output(output: &mut File, buffer: &mut Vec<u8>) -> Result<bool> {
    match output.write_all(buffer) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(false),
        written => written.context("can't write the output")?,
    }
    buffer.clear();
    Ok(true)
}

/// Builds the sequence of processors: the rules, followed by the modules that the rules' file doesn't name.
fn read_chain(args: &ProcessArgs, warnings: &ConfigWarnings) -> Result<(ProcessorChain, ModuleRegistry)> {
    let modules = load_modules(args, warnings)?;
    let rules = match &args.rules {
        Some(path) => Some(ConfigNode::read(path, warnings)?),
        None => None,
    };
    let mut chain = ProcessorChain::read("built-in", rules.as_ref(), &modules)?;
    chain.append_remaining_modules(&modules)?;
    Ok((chain, modules))
}

/// Loads `--tables`, and each `--module` with the `--module-settings` at the same position.
fn load_modules(args: &ProcessArgs, warnings: &ConfigWarnings) -> Result<ModuleRegistry> {
    ensure!(args.module_settings.len() <= args.module.len(), "there are more --module-settings than --module");
    let mut all_settings = Vec::new();
    for (index, path) in args.module.iter().enumerate() {
        let entry = match args.module_settings.get(index) {
            Some(file) => ConfigNode::read(file, warnings)?,
            None => ConfigNode::parse(path, "{}", warnings)?,
        };
        let mut reader = entry.object_reader()?;
        all_settings.push(GuestSettings::read(&module_name(&args.module, index), &mut reader)?);
        reader.finish();
    }

    let tables = match &args.tables {
        Some(file) => ConfigNode::read(file, warnings)?,
        None => ConfigNode::parse("tables", "{}", warnings)?,
    };
    let mut modules = ModuleRegistry::new(process_context(args.root.as_deref()));
    modules.load_tables(&tables, &all_settings.iter().map(|settings| &settings.grants).collect::<Vec<_>>())?;
    for (path, settings) in args.module.iter().zip(all_settings) {
        let module = modules.load(path).map_err(|message| anyhow!(message))?;
        modules.add(module, settings);
    }
    Ok(modules)
}

/// Names a module after its file. Every project's file is called `guest.wasm`, so a repeated name gets a number.
fn module_name(paths: &[PathBuf], index: usize) -> String {
    let stem = paths[index].file_stem();
    let earlier_namesakes = paths[..index].iter().filter(|other| other.file_stem() == stem).count();
    let name = stem.unwrap_or_default().display();
    if earlier_namesakes == 0 { name.to_string() } else { format!("{name}#{}", earlier_namesakes + 1) }
}
