//! Makes the client with which a subcommand reaches a running agent's admin API.

use std::path::PathBuf;

use anyhow::Result;
use ccrt_api::AdminClient;

use crate::text_io::read_text;

/// The arguments that say where an agent is, and how to authenticate with it.
#[derive(clap::Args)]
#[group(id = "remote")]
pub(crate) struct AgentConnectionArgs {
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

impl AgentConnectionArgs {
    /// Reads the token and the certificate authority, and makes a client. This opens no connection.
    pub(crate) fn client(&self) -> Result<AdminClient> {
        let token = match &self.token_file {
            Some(path) => Some(read_text(path)?),
            None => std::env::var("CCRT_TOKEN").ok(),
        };
        let token = token.map(|token| token.trim().into());
        let authority = match &self.ca_file {
            Some(path) => Some(read_text(path)?.into_bytes()),
            None => None,
        };
        Ok(AdminClient::new(&self.agent, token, authority.as_deref())?)
    }
}
