//! `runtime slurm`.

mod adapter;
mod answers;
mod formats;
mod hooks;
mod jobs;
mod recordings;
mod records;
mod setup;
mod stand_in;
