//! The functions on the node's topology.

use std::ops::RangeInclusive;

use ccrt_guest::node::Hwthread;

use crate::evaluate::Outcome;
use crate::{Stop, Value};

/// A way to group hardware threads, from fine to coarse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum Level {
    Hwthread,
    Core,
    Die,
    MemoryDomain,
    Socket,
    Node,
}

impl Level {
    /// The levels by name. The first name of each is its value for the tag `type`.
    pub const NAMES: &[(&str, Self)] = &[
        ("hwthread", Self::Hwthread),
        ("core", Self::Core),
        ("die", Self::Die),
        ("memoryDomain", Self::MemoryDomain),
        ("socket", Self::Socket),
        ("node", Self::Node),
        ("cpu", Self::Hwthread),
        ("numadomain", Self::MemoryDomain),
    ];

    /// The level of that name.
    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|level| level.0.eq_ignore_ascii_case(name)).map(|level| level.1)
    }

    /// The id of the group that `hwthread` is in.
    pub fn id_of(self, hwthread: &Hwthread) -> u32 {
        match self {
            Self::Hwthread => hwthread.id,
            Self::Core => hwthread.core,
            Self::Die => hwthread.die,
            Self::MemoryDomain => hwthread.numa_domain,
            Self::Socket => hwthread.socket,
            Self::Node => 0,
        }
    }

    pub(crate) fn count(self, hwthreads: &[Hwthread]) -> usize {
        hwthreads.iter().map(|hwthread| self.id_of(hwthread)).collect::<std::collections::BTreeSet<_>>().len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    /// The group of a hardware thread, or -1.
    GroupOf(Level),
    /// The hardware threads of a group.
    Members(Level),
    /// The same, with the level as the first argument.
    MembersByName,
}

pub(crate) const QUERIES: &[(&str, Query, RangeInclusive<usize>)] = &[
    ("getCpuCore", Query::GroupOf(Level::Core), 1..=1),
    ("getCpuDie", Query::GroupOf(Level::Die), 1..=1),
    ("getCpuNuma", Query::GroupOf(Level::MemoryDomain), 1..=1),
    ("getCpuSocket", Query::GroupOf(Level::Socket), 1..=1),
    ("getCoreCpuList", Query::Members(Level::Core), 1..=1),
    ("getDieCpuList", Query::Members(Level::Die), 1..=1),
    ("getNumaCpuList", Query::Members(Level::MemoryDomain), 1..=1),
    ("getSockCpuList", Query::Members(Level::Socket), 1..=1),
    ("getCpuList", Query::Members(Level::Node), 0..=0),
    ("getCpuListOfType", Query::MembersByName, 1..=2),
];

impl Query {
    pub(crate) fn apply(self, hwthreads: &[Hwthread], arguments: &[Value<'_>]) -> Outcome<'static> {
        let id = || arguments.first().and_then(Value::whole).ok_or(Stop::Failed("expected an id"));
        match (self, arguments) {
            (Self::GroupOf(level), _) => {
                let id = id()?;
                let hwthread = hwthreads.iter().find(|hwthread| i128::from(hwthread.id) == id);
                Ok(Value::Int(hwthread.map_or(-1, |hwthread| level.id_of(hwthread).into())))
            }
            (Self::Members(level), _) => {
                let id = if level == Level::Node { 0 } else { id()? };
                let members = hwthreads.iter().filter(|hwthread| i128::from(level.id_of(hwthread)) == id);
                Ok(Value::list(members.map(|hwthread| Value::Int(hwthread.id.into()))))
            }
            (Self::MembersByName, [Value::Text(name), id @ ..]) if let Some(level) = Level::named(name) => {
                Self::Members(level).apply(hwthreads, id)
            }
            _ => Err(Stop::Failed("expected node, socket, memoryDomain, die, core or hwthread")),
        }
    }
}
