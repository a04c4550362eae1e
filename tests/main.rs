//! The end-to-end tests, in one binary so that wasmtime is linked once.
#![cfg(test)]

mod agent;
mod aggregates;
mod capabilities;
mod containment;
mod customcmd;
mod languages;
mod legacy;
mod loading;
mod process;
mod rules;
mod server;
mod solanum;
mod support;
mod test_guest;
mod tiers;
