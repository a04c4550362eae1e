//! The end-to-end tests, in one binary so that wasmtime is linked once.
#![cfg(test)]

mod agent;
mod containment;
mod loading;
mod process;
mod rules;
mod support;
mod test_guest;
mod tiers;
