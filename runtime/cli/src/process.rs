//! Implements `runtime process`, which filters line protocol through rules and modules.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::{MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{SeriesBuilder, ValueType};
use ccrt_pipeline::{LineProtocolFilter, ModuleRegistry, ProcessorChain};
use ccrt_sandbox::GuestSettings;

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
    /// `config`, `limits`, `on_error` and `grants` for the first --module, then for the second, and so on
    #[arg(long, value_name = "FILE")]
    module_settings: Vec<PathBuf>,
    /// Read and write meta as tags with this prefix
    #[arg(long, value_name = "PREFIX", value_parser = parse_meta_prefix)]
    meta_prefix: Option<String>,
    /// The unit of the input's timestamps: s, ms, us or ns [default: told by magnitude]
    #[arg(long, value_name = "UNIT")]
    precision: Option<Precision>,
    /// How many series to remember at most [default: 250,000, and up to 4 million if they recur]
    #[arg(long, value_name = "COUNT")]
    max_series: Option<usize>,
    /// Read the topology from /sys below this folder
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
    let chain = with_warnings(|warnings| read_chain(args, warnings))?;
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
        let length = match input.read(&mut input_buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.with_context(|| format!("can't read {input_name}"))?,
        };

        // The filter gets the empty piece too, which tells it that the input has ended.
        for refused_line in filter.feed(&input_buffer[..length], &mut output_buffer) {
            tracing::error!("{input_name}: {refused_line}");
            refused += 1;
        }

        match output.write_all(&output_buffer) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(refused),
            written => written.context("can't write the output")?,
        }
        if length == 0 {
            return Ok(refused);
        }
        output_buffer.clear();
    }
}

/// Builds the sequence of processors: the rules, followed by the modules that the rules' file doesn't name.
fn read_chain(args: &ProcessArgs, warnings: &ConfigWarnings) -> Result<ProcessorChain> {
    let modules = load_modules(args, warnings)?;
    let rules = match &args.rules {
        Some(path) => Some(ConfigNode::read(path, warnings)?),
        None => None,
    };
    let mut chain = ProcessorChain::read("built-in", rules.as_ref(), &modules)?;
    chain.append_remaining_modules(&modules)?;
    Ok(chain)
}

/// Loads each `--module` with the `--module-settings` at the same position.
fn load_modules(args: &ProcessArgs, warnings: &ConfigWarnings) -> Result<ModuleRegistry> {
    ensure!(args.module_settings.len() <= args.module.len(), "there are more --module-settings than --module");
    let mut modules = ModuleRegistry::new(process_context(args.root.as_deref()));
    for (index, path) in args.module.iter().enumerate() {
        let entry = match args.module_settings.get(index) {
            Some(file) => ConfigNode::read(file, warnings)?,
            None => ConfigNode::parse(path, "{}", warnings)?,
        };
        let mut reader = entry.object_reader()?;
        let settings = GuestSettings::read(&module_name(&args.module, index), &mut reader)?;
        reader.finish();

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
