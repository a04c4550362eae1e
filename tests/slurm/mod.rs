//! Tests `runtime slurm`, the adapter that reports Slurm's jobs and nodes to the job service.

mod adapter;
mod answers;
pub(crate) mod cluster;
mod faults;
mod formats;
mod hooks;
mod jobs;
mod local_jobs;
mod nats;
mod real;
mod recordings;
mod records;
mod service;
mod setup;
mod stand_in;
