//! Slurm: its commands, and what they print in the versions from 22.05 to 25.11.

mod accounting;
mod allocation;
mod commands;
mod gres;
mod job;
mod nodes;
mod queue;
mod splitter;
mod values;

pub(crate) use commands::{Cluster, Details, Slurm, is_cluster_name};
pub(crate) use job::{End, Job, Record, Share};
pub(crate) use nodes::{NodeState, Shape};
