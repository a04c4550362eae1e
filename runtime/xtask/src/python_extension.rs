//! Builds the Python SDK's extension module, and checks that the committed one matches its sources.
//!
//! The module is committed so that writing a guest in Python needs no C compiler.

use std::fs;

use anyhow::Result;
use ccrt_devkit::GuestLanguage;

use crate::paths::{repository_root, target_directory};
use crate::setup;
use crate::source_digest::SourceDigest;

const SOURCES_FOLDER: &str = "guests/sdk/python-extension";
const LIBRARY_FILE: &str = "guests/sdk/python/ccrt_rows.abi3.so";

const DIGEST: SourceDigest = SourceDigest {
    file: "guests/sdk/python-extension/sources.sha256",
    paths: &[SOURCES_FOLDER, LIBRARY_FILE],
    extensions: &["c", "h", "so"],
};

/// Builds the module and records the digest of its sources, unless it is up to date.
pub(crate) fn rebuild_if_stale() -> Result<()> {
    if check_up_to_date().is_ok() {
        return Ok(());
    }

    setup::install_toolchains(&[GuestLanguage::C])?;
    let root = repository_root();
    let work_folder = target_directory().join("python-extension");
    let library = ccrt_devkit::build_python_extension(&root.join(SOURCES_FOLDER), &work_folder)?;
    fs::write(root.join(LIBRARY_FILE), &library)?;
    println!("{LIBRARY_FILE} ({} KiB)", library.len() / 1024);
    DIGEST.record()
}

/// Fails if a source or the module has changed since the module was built.
pub(crate) fn check_up_to_date() -> Result<()> {
    DIGEST.check(LIBRARY_FILE)
}
