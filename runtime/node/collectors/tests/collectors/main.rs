//! Each collector, from raw input to exact lines.
#![cfg(test)]

mod commands;
mod compatibility;
mod every;
mod filesystems;
mod likwid;
mod likwid_config;
mod manual;
mod nvidia;
mod proc;
mod rocm_smi;
mod support;
mod sys;
