//! Implements `runtime tap`, which shows a running agent's messages at one stage.
//!
//! A *stage* is a place where the agent processes messages: the rules of the router, a receiver or a sink, or one
//! module among those rules.

use std::io::Write;

use anyhow::{Context, Result};
use ccrt_api::TapRequest;

use crate::agent_connection::AgentConnectionArgs;
use crate::outcome::CommandOutcome;

/// The arguments of `runtime tap`.
#[derive(clap::Args)]
pub(crate) struct TapArgs {
    /// The rules of router, receiver.NAME or sink.NAME, or one module there, as MODULE@PLACE
    #[arg(default_value = "router")]
    stage: String,
    /// Show what goes in, rather than what comes out
    #[arg(long)]
    before: bool,
    /// Only messages whose name matches one of these
    #[arg(long, value_name = "GLOB")]
    name: Vec<String>,
    /// Only messages with all of these tags
    #[arg(long, value_name = "KEY=GLOB", value_parser = parse_tag_filter)]
    tag: Vec<(String, String)>,
    /// Stop after so many lines
    #[arg(long, value_name = "N")]
    count: Option<std::num::NonZeroUsize>,
    #[command(flatten)]
    connection: AgentConnectionArgs,
}

/// Splits `KEY=GLOB` into the key and the glob.
fn parse_tag_filter(text: &str) -> Result<(String, String)> {
    let (key, glob) = text.split_once('=').context("expected KEY=GLOB")?;
    Ok((key.into(), glob.into()))
}

/// Copies the stage's lines to stdout, until `--count` is reached, stdout is closed or the stage ends.
pub(crate) fn tap(args: &TapArgs) -> Result<CommandOutcome> {
    let request =
        TapRequest { stage: args.stage.clone(), before: args.before, names: args.name.clone(), tags: args.tag.clone() };
    let mut lines_left = args.count.map_or(usize::MAX, usize::from);
    let mut output = std::io::stdout().lock();

    // The callback returns whether it wants more.
    args.connection.client()?.tap(&request, |chunk| {
        let wanted = take_lines(chunk, &mut lines_left);
        if output.write_all(wanted).is_err() || output.flush().is_err() {
            lines_left = 0;
        }
        lines_left > 0
    })?;

    if lines_left > 0 {
        tracing::info!("the stage is gone, with a reload or a stop");
    }
    Ok(CommandOutcome::Success)
}

/// Returns the start of `chunk` with at most `lines_left` lines, and subtracts its complete lines from `lines_left`.
///
/// `lines_left` must not be 0.
fn take_lines<'a>(chunk: &'a [u8], lines_left: &mut usize) -> &'a [u8] {
    for (index, &byte) in chunk.iter().enumerate() {
        if byte == b'\n' {
            *lines_left -= 1;
            if *lines_left == 0 {
                return &chunk[..=index];
            }
        }
    }
    chunk
}
