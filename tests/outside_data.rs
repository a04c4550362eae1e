//! A build script for the crates whose tests need files or programs from outside the repository.
//!
//! Rust's test harness can't skip a test at run time, and a test that returns early counts as passed.
//! So this script sets a `cfg` for each variable that is set, and such a test is marked with, for example,
//! `#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]`.

/// The name of each environment variable, with the `cfg` that is enabled when that variable is set.
const VARIABLES: [(&str, &str); 2] =
    [("CCRT_COMPAT_DATA", "has_compat_data"), ("CCRT_REFERENCE_STORE", "has_cc_metric_store")];

fn main() {
    for (variable, cfg) in VARIABLES {
        println!("cargo::rerun-if-env-changed={variable}");
        println!("cargo::rustc-check-cfg=cfg({cfg})");
        if std::env::var_os(variable).is_some() {
            println!("cargo::rustc-cfg={cfg}");
        }
    }
}
