//! How commands reach a running agent, and `runtime tap`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ccrt_admin::Client;
use ccrt_agent::TapRequest;

use crate::Verdict;

#[derive(clap::Args)]
#[group(id = "remote")]
pub(crate) struct Options {
    /// The agent's admin socket, or its URL
    #[arg(long, value_name = "ADDRESS", env = "CCRT_AGENT", default_value = "/run/ccrt/admin.sock")]
    agent: String,
    /// The token for a URL [default: $CCRT_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority of the agent's certificate
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Options {
    pub(crate) fn client(&self) -> Result<Client> {
        let token =
            self.token_file.as_deref().map(crate::read_text).transpose()?.or_else(|| std::env::var("CCRT_TOKEN").ok());
        let authority = self.ca_file.as_deref().map(crate::read_text).transpose()?;
        Ok(Client::new(&self.agent, token.map(|token| token.trim().into()), authority.as_ref().map(String::as_bytes))?)
    }
}

#[derive(clap::Args)]
pub(crate) struct TapOptions {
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
    remote: Options,
}

fn tag(text: &str) -> Result<(String, String)> {
    text.split_once('=').map(|(key, glob)| (key.into(), glob.into())).context("expected KEY=GLOB")
}

pub(crate) fn tap(options: &TapOptions) -> Result<Verdict> {
    let TapOptions { stage, before, name, tag, count, remote } = options;
    let request = TapRequest { stage: stage.clone(), before: *before, names: name.clone(), tags: tag.clone() };
    let (mut left, mut output) = (count.map_or(usize::MAX, usize::from), std::io::stdout().lock());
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
