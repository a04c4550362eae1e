//! `runtime tap`.

use std::io::Write;

use anyhow::{Context, Result};
use ccrt_api::TapRequest;

use crate::{Verdict, remote};

#[derive(clap::Args)]
pub(crate) struct Options {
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
    #[arg(long, value_name = "KEY=GLOB", value_parser = tag)]
    tag: Vec<(String, String)>,
    /// Stop after so many lines
    #[arg(long, value_name = "N")]
    count: Option<std::num::NonZeroUsize>,
    #[command(flatten)]
    remote: remote::Options,
}

fn tag(text: &str) -> Result<(String, String)> {
    text.split_once('=').map(|(key, glob)| (key.into(), glob.into())).context("expected KEY=GLOB")
}

pub(crate) fn tap(options: &Options) -> Result<Verdict> {
    let Options { stage, before, name, tag, count, remote } = options;
    let request = TapRequest { stage: stage.clone(), before: *before, names: name.clone(), tags: tag.clone() };
    let mut left = count.map_or(usize::MAX, usize::from);
    let mut output = std::io::stdout().lock();
    remote.client()?.tap(&request, |piece| {
        let ends = piece.iter().zip(1..).filter(|(byte, _)| **byte == b'\n').take(left);
        let (lines, end) = ends.fold((0, 0), |(lines, _), (_, end)| (lines + 1, end));
        left -= lines;
        let piece = if left == 0 { &piece[..end] } else { piece };
        if output.write_all(piece).and_then(|()| output.flush()).is_err() {
            left = 0;
        }
        left > 0
    })?;
    if left > 0 {
        tracing::info!("the stage is gone, with a reload or a stop");
    }
    Ok(Verdict::Success)
}
