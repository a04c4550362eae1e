//! The end-to-end tests, in one binary so that wasmtime is linked once.
#![cfg(test)]

mod agent;
mod aggregates;
mod capabilities;
mod containment;
mod customcmd;
mod delivery;
mod languages;
mod legacy;
mod loading;
mod nats;
mod process;
mod receiving;
mod rules;
mod running;
mod server;
mod servers;
mod sinks;
mod solanum;
mod support;
mod test_guest;
mod tiers;
