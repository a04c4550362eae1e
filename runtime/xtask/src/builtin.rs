//! Builds the components of the built-in guests, and checks that the committed ones match their sources.
//!
//! The components are committed so that building the binary needs no WebAssembly toolchain.
//!
//! A *guest* is a WebAssembly module that the runtime runs, and its *component* is its compiled `.wasm` file.

use std::fs;

use anyhow::Result;

use crate::paths::repository_root;
use crate::source_digest::SourceDigest;

const BUILTIN_GUESTS: [&str; 5] = ["rules", "aggregates", "alerts", "downsample", "solanum"];
const EXAMPLE_GUESTS: [&str; 7] =
    ["rate", "moving-average", "imbalance", "pressure", "lookup", "job-energy", "idle-gpu"];
const COMPONENTS_FOLDER: &str = "guests/builtin/components";

const DIGEST: SourceDigest = SourceDigest {
    file: "guests/builtin/components/sources.sha256",
    paths: &["wit", "guests/Cargo.toml", "guests/Cargo.lock", "guests/sdk/rust", "guests/builtin"],
    extensions: &["rs", "toml", "lock", "wit", "wasm"],
};

/// Builds the built-in guests and the examples, and records the digest of their sources.
pub(crate) fn rebuild() -> Result<()> {
    let root = repository_root();
    let guests = root.join("guests");

    // The two groups are built separately, so that the examples can't enable features of the built-in
    // guests' dependencies.
    for packages in [&BUILTIN_GUESTS[..], &EXAMPLE_GUESTS[..]] {
        for (name, component) in ccrt_devkit::rust::build(&guests, packages, &guests.join("target"))? {
            let path = if BUILTIN_GUESTS.contains(&name.as_str()) {
                root.join(COMPONENTS_FOLDER).join(format!("{name}.wasm"))
            } else {
                guests.join("examples").join(name).join("guest.wasm")
            };
            fs::write(&path, &component)?;
            println!("{} ({} KiB)", path.strip_prefix(&root)?.display(), component.len() / 1024);
        }
    }

    DIGEST.record()
}

/// Fails if a source or a component has changed since the last [`rebuild`].
pub(crate) fn check_up_to_date() -> Result<()> {
    DIGEST.check(COMPONENTS_FOLDER)
}
