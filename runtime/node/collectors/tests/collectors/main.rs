//! Tests each native collector, from the raw input that a node would give it to the exact lines that it sends.
#![cfg(test)]

mod all_collectors;
mod commands;
mod compatibility;
mod documentation;
mod filesystems;
mod likwid;
mod likwid_config;
mod nvidia;
mod proc;
mod rocm_smi;
mod support;
mod sys;
mod topprocs;
