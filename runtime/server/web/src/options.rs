//! The pages' part of the configuration.

use ccrt_admin::Client;
use ccrt_config::{Node, Problem, Table};
use ccrt_fleet::Fleet;
use ccrt_network::Secret;

/// What the pages need of the configuration.
pub struct Options {
    pub(crate) fleet: Option<Fleet>,
    /// Each with its address.
    pub(crate) agents: Vec<(String, Client)>,
    /// Grams of CO₂ for each kWh, or 0.
    pub(crate) emission_constant: usize,
}

impl Options {
    /// Reads the sections `fleet` and `agents`, and `main.emission-constant`.
    pub fn read(top: &mut Table<'_>, main: &mut Table<'_>) -> Result<Self, Problem> {
        Ok(Self {
            fleet: top.child("fleet").map(Fleet::read).transpose()?,
            agents: top.or_default::<Vec<Node>>("agents")?.iter().map(read_agent).collect::<Result<_, _>>()?,
            emission_constant: main.or_default("emission-constant")?,
        })
    }
}

fn read_agent(entry: &Node) -> Result<(String, Client), Problem> {
    let mut keys = entry.table()?;
    let address = keys.required::<String>("address")?;
    let token = Secret::read(&mut keys, "token")?;
    let authority = keys.child("ca_file").map(Node::read_named_bytes);
    let client = Client::new(&address, token.map(|token| token.reveal()), authority.transpose()?.as_deref());
    keys.finish();
    Ok((address, client.map_err(|error| entry.problem(error))?))
}
