//! A job's `job_resources`, in the shape up to Slurm 23.11 and in the one since.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::job::Share;
use super::nodes::Shape;
use super::values::{Number, Words};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Allocation {
    #[serde(deserialize_with = "unless_host_list")]
    nodes: Nodes,
    allocated_nodes: Vec<OlderNode>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Nodes {
    allocation: Vec<Node>,
}

/// Lists all of the node's cores.
#[derive(Deserialize)]
struct Node {
    name: String,
    #[serde(default)]
    cpus: Cpus,
    #[serde(default)]
    sockets: Vec<Socket>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cpus {
    count: Number,
}

#[derive(Deserialize)]
struct Socket {
    index: u16,
    cores: Vec<Core>,
}

#[derive(Deserialize)]
struct Core {
    index: u16,
    status: Status,
}

#[derive(Deserialize)]
#[serde(from = "Words")]
struct Status {
    is_allocated: bool,
}

/// Lists only the job's cores.
#[derive(Deserialize)]
struct OlderNode {
    nodename: String,
    #[serde(default)]
    sockets: BTreeMap<u16, OlderSocket>,
}

#[derive(Deserialize)]
struct OlderSocket {
    cores: BTreeMap<u16, Status>,
}

impl From<Words> for Status {
    fn from(status: Words) -> Self {
        Self { is_allocated: status.has("allocated") || status.has("allocated_and_in_use") }
    }
}

/// An untagged enum would first copy a large job's million cores.
fn unless_host_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Nodes, D::Error> {
    struct Either;
    impl<'de> Visitor<'de> for Either {
        type Value = Nodes;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a host list or an object")
        }

        fn visit_str<E>(self, _: &str) -> Result<Nodes, E> {
            Ok(Nodes::default())
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Nodes, A::Error> {
            Nodes::deserialize(MapAccessDeserializer::new(map))
        }
    }
    deserializer.deserialize_any(Either)
}

impl Allocation {
    /// In the order of `gres_detail`.
    pub(super) fn into_shares(self) -> Vec<Share> {
        let newer = self.nodes.allocation.into_iter().map(Node::into_share);
        newer.chain(self.allocated_nodes.into_iter().map(OlderNode::into_share)).collect()
    }
}

impl Node {
    fn into_share(self) -> Share {
        let mut cores = Vec::new();
        for socket in &self.sockets {
            cores.extend(
                socket.cores.iter().filter(|core| core.status.is_allocated).map(|core| (socket.index, core.index)),
            );
        }
        let per_socket = self.sockets.iter().map(|socket| socket.cores.len()).max();
        let threads = self.cpus.count.get::<usize>().and_then(|cpus| cpus.checked_div(cores.len()));
        let shape = Shape::new(Some(self.sockets.len()), per_socket, Some(threads.unwrap_or(1).max(1)));
        Share { host: self.name, cores, shape, gpus: Vec::new() }
    }
}

impl OlderNode {
    fn into_share(self) -> Share {
        let cores = self.sockets.iter().flat_map(|(&socket, OlderSocket { cores })| {
            cores.iter().filter(|(_, status)| status.is_allocated).map(move |(&core, _)| (socket, core))
        });
        Share { cores: cores.collect(), host: self.nodename, ..Share::default() }
    }
}
