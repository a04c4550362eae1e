//! Builds the components of the built-in guests, and checks that the committed ones match their sources.
//!
//! The components are committed so that building the binary needs no WebAssembly toolchain.
//!
//! A *guest* is a WebAssembly module that the runtime runs, and its *component* is its compiled `.wasm` file.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::paths::repository_root;

const BUILTIN_GUESTS: [&str; 3] = ["rules", "aggregates", "solanum"];
const EXAMPLE_GUESTS: [&str; 4] = ["rate", "moving-average", "imbalance", "pressure"];
const COMPONENTS_FOLDER: &str = "guests/builtin/components";

/// The files and folders that the digest covers: the components' sources, and the components themselves.
const HASHED_PATHS: [&str; 5] = ["wit", "guests/Cargo.toml", "guests/Cargo.lock", "guests/sdk/rust", "guests/builtin"];
const HASHED_EXTENSIONS: [&str; 5] = ["rs", "toml", "lock", "wit", "wasm"];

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

    fs::write(digest_file(), current_digest()?)?;
    Ok(())
}

/// Fails if a source or a component has changed since the last [`rebuild`].
pub(crate) fn check_up_to_date() -> Result<()> {
    ensure!(
        fs::read_to_string(digest_file())? == current_digest()?,
        "{COMPONENTS_FOLDER} is older than its sources; run `cargo xtask guests`"
    );
    Ok(())
}

fn digest_file() -> PathBuf {
    repository_root().join(COMPONENTS_FOLDER).join("sources.sha256")
}

/// Returns the digest of [`HASHED_PATHS`], as a line of hexadecimal digits.
fn current_digest() -> Result<String> {
    let mut hasher = Sha256::new();
    for path in HASHED_PATHS {
        hash_tree(Path::new(path), &mut hasher)?;
    }
    Ok(format!("{:x}\n", hasher.finalize()))
}

/// Hashes the names and contents of the files at or below `path`, which is relative to the repository.
/// Folders with tests or build results are skipped, and so are links to folders.
fn hash_tree(path: &Path, hasher: &mut Sha256) -> Result<()> {
    let absolute = repository_root().join(path);
    let is_skipped = absolute.is_symlink() || path.ends_with("tests") || path.ends_with("target");

    if absolute.is_dir() && !is_skipped {
        let mut names = Vec::new();
        for entry in absolute.read_dir()? {
            names.push(entry?.file_name());
        }
        names.sort();
        for name in names {
            hash_tree(&path.join(name), hasher)?;
        }
    } else if let Some(extension) = path.extension()
        && HASHED_EXTENSIONS.iter().any(|hashed| extension == *hashed)
    {
        hasher.update(path.as_os_str().as_encoded_bytes());
        hasher.update(Sha256::digest(fs::read(absolute)?));
    }
    Ok(())
}
