//! Reads the table `jobs` from trees that stand for nodes.
#![cfg(test)]

mod cgroups;
mod gpus;
mod node;
mod processes;
