//! How commands reach a running agent.

use std::path::PathBuf;

use anyhow::Result;
use ccrt_api::AdminClient;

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
    pub(crate) fn client(&self) -> Result<AdminClient> {
        let token =
            self.token_file.as_deref().map(crate::read_text).transpose()?.or_else(|| std::env::var("CCRT_TOKEN").ok());
        let authority = self.ca_file.as_deref().map(crate::read_text).transpose()?;
        Ok(AdminClient::new(
            &self.agent,
            token.map(|token| token.trim().into()),
            authority.as_ref().map(String::as_bytes),
        )?)
    }
}
