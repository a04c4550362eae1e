//! `runtime process`.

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

use crate::Verdict;
use crate::logging::with_warnings;
use crate::surroundings::surroundings;

#[derive(clap::Args)]
pub(crate) struct Options {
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
    #[arg(long, value_name = "PREFIX", value_parser = meta_prefix)]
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

fn meta_prefix(prefix: &str) -> Result<String, String> {
    let probe = SeriesBuilder::new("probe").tag(prefix, "probe").field("value", ValueType::Float).build();
    probe.map(|_| prefix.to_owned()).map_err(|invalid| invalid.to_string())
}

fn chain(options: &Options, warnings: &ConfigWarnings) -> Result<ProcessorChain> {
    ensure!(options.module_settings.len() <= options.module.len(), "there are more --module-settings than --module");
    let mut modules = ModuleRegistry::new(surroundings(options.root.as_deref()));
    for (index, path) in options.module.iter().enumerate() {
        let entry = options
            .module_settings
            .get(index)
            .map_or_else(|| ConfigNode::parse(path, "{}", warnings), |file| ConfigNode::read(file, warnings))?;
        let mut table = entry.table()?;
        // Every project's file is called guest.wasm.
        let earlier = options.module[..index].iter().filter(|other| other.file_stem() == path.file_stem()).count();
        let stem = path.file_stem().unwrap_or_default().display();
        let settings = GuestSettings::read(
            &if earlier == 0 { stem.to_string() } else { format!("{stem}#{}", earlier + 1) },
            &mut table,
        )?;
        table.finish();
        modules.add(modules.load(path).map_err(|message| anyhow!(message))?, settings);
    }
    let rules = options.rules.as_deref().map(|path| ConfigNode::read(path, warnings)).transpose()?;
    let mut chain = ProcessorChain::read("built-in", rules.as_ref(), &modules)?;
    chain.append_remaining_modules(&modules)?;
    Ok(chain)
}

pub(crate) fn process(options: &Options) -> Result<Verdict> {
    let chain = with_warnings(|warnings| chain(options, warnings))?;
    let read = ReadOptions { precision: options.precision, meta_prefix: options.meta_prefix.clone() };
    let write = WriteOptions {
        meta: options.meta_prefix.clone().map(MetaAsTags::Prefixed).unwrap_or_default(),
        ..WriteOptions::default()
    };
    let mut filter = LineProtocolFilter::new(read, chain, write, options.max_series);

    let (name, input) = match options.file.as_ref().filter(|path| *path != "-") {
        Some(path) => (path.display().to_string(), File::open(path)),
        None => ("stdin".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
    };
    let unreadable = || format!("can't read {name}");
    let mut input = input.with_context(unreadable)?;
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut piece = vec![0; LineProtocolFilter::PIECE_BYTES];
    let mut text = Vec::new();
    let mut refused = 0;
    loop {
        let length = match input.read(&mut piece) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.with_context(unreadable)?,
        };
        for bad in filter.feed(&piece[..length], &mut text) {
            tracing::error!("{name}: {bad}");
            refused += 1;
        }
        match output.write_all(&text) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => written.context("can't write the output")?,
        }
        if length == 0 {
            break;
        }
        text.clear();
    }
    if filter.unwritable() > 0 {
        tracing::error!("left out {} messages whose lines would be beyond the limits", filter.unwritable());
    }
    Ok(Verdict::success_if(refused + filter.unwritable() + filter.chain().log_summary() == 0))
}
