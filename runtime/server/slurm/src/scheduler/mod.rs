//! Runs Slurm's commands, and parses what they print in the versions from 22.05 to 25.11.

mod allocation;
mod cluster;
mod commands;
mod gres;
mod job;
pub(crate) mod sacct;
pub(crate) mod sinfo;
mod splitter;
pub(crate) mod squeue;
mod values;

pub(crate) use cluster::{ClusterCommands, JobQuery, ScontrolDetails};
pub(crate) use commands::{SlurmCommands, is_valid_cluster_name};
pub(crate) use job::{JobEnd, JobRecord, NodeAllocation, SlurmJob};
pub(crate) use sinfo::{CpuLayout, SlurmNodeState};
pub(crate) use splitter::JsonRecordSplitter;
