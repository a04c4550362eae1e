//! The levels of a node's topology, and the functions with which expressions query them.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use ccrt_guest::node::Hwthread;

use crate::value::EvalResult;
use crate::{EvalError, ExprValue};

/// A kind of part of a node, such as the core or the socket, by which expressions and aggregates group hardware
/// threads. Finer levels sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum HardwareLevel {
    Hwthread,
    Core,
    Die,
    MemoryDomain,
    Socket,
    Node,
}

impl HardwareLevel {
    /// Returns the level with this name, in any case. `cpu` and `numadomain` are aliases.
    pub fn from_name(name: &str) -> Option<Self> {
        const NAMES: [(&str, HardwareLevel); 8] = [
            ("hwthread", HardwareLevel::Hwthread),
            ("core", HardwareLevel::Core),
            ("die", HardwareLevel::Die),
            ("memoryDomain", HardwareLevel::MemoryDomain),
            ("socket", HardwareLevel::Socket),
            ("node", HardwareLevel::Node),
            ("cpu", HardwareLevel::Hwthread),
            ("numadomain", HardwareLevel::MemoryDomain),
        ];
        let (_, level) = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(*level)
    }

    /// Returns the value of the tag `type` for a metric at this level.
    pub fn type_tag(self) -> &'static str {
        match self {
            Self::Hwthread => "hwthread",
            Self::Core => "core",
            Self::Die => "die",
            Self::MemoryDomain => "memoryDomain",
            Self::Socket => "socket",
            Self::Node => "node",
        }
    }

    /// Returns the id of the core, socket or other group at this level that `hwthread` is in.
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

    /// Returns how many groups the hardware threads form at this level.
    pub(crate) fn count(self, hwthreads: &[Hwthread]) -> usize {
        let ids: BTreeSet<u32> = hwthreads.iter().map(|hwthread| self.id_of(hwthread)).collect();
        ids.len()
    }
}

/// A function of the language that queries the topology, such as `getCpuSocket`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TopologyFunction {
    /// Takes a hardware thread's id, and gives the id of its group, or -1 for an unknown thread.
    GroupOf(HardwareLevel),
    /// Takes a group's id, and lists the ids of its hardware threads.
    Members(HardwareLevel),
    /// Does the same as `Members`, with the level's name as the first argument.
    MembersOfNamedLevel,
}

/// Each name that can be called, with its function and the allowed numbers of arguments.
pub(crate) const TOPOLOGY_FUNCTIONS: &[(&str, TopologyFunction, RangeInclusive<usize>)] = &[
    ("getCpuCore", TopologyFunction::GroupOf(HardwareLevel::Core), 1..=1),
    ("getCpuDie", TopologyFunction::GroupOf(HardwareLevel::Die), 1..=1),
    ("getCpuNuma", TopologyFunction::GroupOf(HardwareLevel::MemoryDomain), 1..=1),
    ("getCpuSocket", TopologyFunction::GroupOf(HardwareLevel::Socket), 1..=1),
    ("getCoreCpuList", TopologyFunction::Members(HardwareLevel::Core), 1..=1),
    ("getDieCpuList", TopologyFunction::Members(HardwareLevel::Die), 1..=1),
    ("getNumaCpuList", TopologyFunction::Members(HardwareLevel::MemoryDomain), 1..=1),
    ("getSockCpuList", TopologyFunction::Members(HardwareLevel::Socket), 1..=1),
    ("getCpuList", TopologyFunction::Members(HardwareLevel::Node), 0..=0),
    ("getCpuListOfType", TopologyFunction::MembersOfNamedLevel, 1..=2),
];

impl TopologyFunction {
    /// Calls the function on a node that has these hardware threads.
    pub(crate) fn apply(self, hwthreads: &[Hwthread], arguments: &[ExprValue<'_>]) -> EvalResult<'static> {
        match (self, arguments) {
            (Self::GroupOf(level), _) => {
                let hwthread_id = id_argument(arguments)?;
                match hwthreads.iter().find(|hwthread| i128::from(hwthread.id) == hwthread_id) {
                    Some(hwthread) => Ok(ExprValue::Int(level.id_of(hwthread).into())),
                    None => Ok(ExprValue::Int(-1)),
                }
            }
            (Self::Members(level), _) => {
                let group_id = if level == HardwareLevel::Node { 0 } else { id_argument(arguments)? };
                let members = hwthreads.iter().filter(|hwthread| i128::from(level.id_of(hwthread)) == group_id);
                Ok(ExprValue::list(members.map(|hwthread| ExprValue::Int(hwthread.id.into()))))
            }
            (Self::MembersOfNamedLevel, [ExprValue::Text(name), further @ ..])
                if let Some(level) = HardwareLevel::from_name(name) =>
            {
                Self::Members(level).apply(hwthreads, further)
            }
            _ => Err(EvalError::Failed("expected node, socket, memoryDomain, die, core or hwthread")),
        }
    }
}

/// Returns the first argument as an id.
fn id_argument(arguments: &[ExprValue<'_>]) -> Result<i128, EvalError> {
    arguments.first().and_then(ExprValue::to_integer).ok_or(EvalError::Failed("expected an id"))
}
