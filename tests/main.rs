//! The end-to-end tests, in one binary so that wasmtime is linked once.
#![cfg(test)]

mod admin;
mod agent;
mod aggregates;
mod alerts;
mod capabilities;
mod containment;
mod customcmd;
mod daemon;
mod delivery;
mod downsample;
mod fast_path;
mod fleet;
mod fuzz_cases;
mod http;
mod isolation;
#[cfg(feature = "server")]
mod jobs;
mod languages;
mod legacy;
mod limits;
mod lines;
mod loading;
mod mock_http;
mod nats;
mod node;
mod notifications;
mod numbered;
#[cfg(all(feature = "server", feature = "slurm"))]
mod packages;
mod process;
mod receiving;
mod release;
mod reload;
mod rules;
mod schema;
mod secrets;
#[cfg(feature = "store")]
mod server_under_test;
mod servers;
mod shared_plans;
mod sinks;
#[cfg(all(feature = "server", feature = "slurm"))]
mod slurm;
#[cfg(feature = "server")]
mod soak;
mod solanum;
mod stamp_guest;
#[cfg(feature = "store")]
mod store;
mod support;
mod tables;
mod test_agent;
mod test_guest;
mod threads;
mod tiers;
mod timers;
mod uploads;
#[cfg(feature = "server")]
mod web;
mod windows;
