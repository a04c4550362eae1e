//! Slurm: its commands, and what they print in the versions from 22.05 to 25.11.

pub(crate) mod accounting;
mod allocation;
mod commands;
mod gres;
mod job;
pub(crate) mod nodes;
pub(crate) mod queue;
mod splitter;
mod values;

pub(crate) use commands::{Cluster, Details, Slurm, is_cluster_name};
pub(crate) use job::{End, Job, Record, Share};
pub(crate) use nodes::{NodeState, Shape};
pub(crate) use splitter::Splitter;
