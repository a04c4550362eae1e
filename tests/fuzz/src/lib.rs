//! A fuzz target for each of our parsers.
//!
//! `cargo xtask fuzz` runs them under libFuzzer, starting from `cases/TARGET`, and saves there what
//! makes one fail. The end-to-end tests replay every case.
#![expect(clippy::unwrap_used, reason = "a panic is how a target reports what it has found")]

mod collectors;
mod conditions;
mod configuration;
mod guest_output;
mod likwid;
mod line_protocol;
mod log;
mod readable;
mod receivers;
mod slurm;
mod store;
mod units;

pub use guest_output::use_puppet;

/// Panics if the input shows a fault. Returns whether the parser has made anything of it.
pub type Target = fn(&[u8]) -> bool;

/// Each by the name of its folder in `cases`.
pub const TARGETS: [(&str, Target); 17] = [
    ("bridges", receivers::bridges),
    ("command_output", collectors::command_output),
    ("conditions", conditions::conditions),
    ("configuration", configuration::files),
    ("dotenv", configuration::dotenv),
    ("exposition", receivers::exposition),
    ("guest_output", guest_output::guest_output),
    ("host_lists", configuration::host_lists),
    ("likwid", likwid::groups_and_formulas),
    ("line_protocol", line_protocol::line_protocol),
    ("log", log::segment),
    ("node_files", collectors::node_files),
    ("reference_files", store::reference_files),
    ("slurm", slurm::answers),
    ("store_record", store::record),
    ("store_snapshot", store::snapshot),
    ("units", units::units),
];

/// The first line, by which some inputs choose what reads them, and the rest.
fn split_heading(input: &[u8]) -> Option<(&str, &[u8])> {
    let (heading, rest) = input.split_at(input.iter().position(|&byte| byte == b'\n')?);
    Some((str::from_utf8(heading).ok()?, &rest[1..]))
}
