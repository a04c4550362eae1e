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

/// A function that feeds one input to a parser, and panics if that shows a fault. It returns `true` if the parser has
/// made anything of the input.
pub type FuzzTarget = fn(&[u8]) -> bool;

/// The fuzz targets, each with the name of its folder in `cases`.
pub const TARGETS: [(&str, FuzzTarget); 17] = [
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

/// Splits an input into its first line and the rest. Some targets use that line to choose the parser.
fn split_heading(input: &[u8]) -> Option<(&str, &[u8])> {
    let line_end = input.iter().position(|&byte| byte == b'\n')?;
    let heading = str::from_utf8(&input[..line_end]).ok()?;
    Some((heading, &input[line_end + 1..]))
}
