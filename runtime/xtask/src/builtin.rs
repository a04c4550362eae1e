//! The built-in guests' components, which are committed so that the binary needs only Rust.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::root;

const BUILTIN: [&str; 3] = ["rules", "aggregates", "solanum"];
const EXAMPLES: [&str; 4] = ["rate", "moving-average", "imbalance", "pressure"];
const COMPONENTS: &str = "guests/builtin/components";

/// What the components are made from, and the components themselves.
const WATCHED: [&str; 5] = ["wit", "guests/Cargo.toml", "guests/Cargo.lock", "guests/sdk/rust", "guests/builtin"];

pub(crate) fn rebuild() -> Result<()> {
    let guests = root().join("guests");
    // Apart, so that the examples' dependencies have no say in the built-in guests' features.
    for packages in [&BUILTIN[..], &EXAMPLES[..]] {
        for (name, component) in ccrt_devkit::rust::build(&guests, packages, &guests.join("target"))? {
            let path = match BUILTIN.contains(&name.as_str()) {
                true => root().join(COMPONENTS).join(format!("{name}.wasm")),
                false => guests.join("examples").join(name).join("guest.wasm"),
            };
            fs::write(&path, &component)?;
            println!("{} ({} KiB)", path.strip_prefix(root())?.display(), component.len() / 1024);
        }
    }
    Ok(fs::write(stamp(), digest()?)?)
}

pub(crate) fn check_up_to_date() -> Result<()> {
    ensure!(
        fs::read_to_string(stamp())? == digest()?,
        "{COMPONENTS} is older than its sources; run `cargo xtask guests`"
    );
    Ok(())
}

fn stamp() -> PathBuf {
    root().join(COMPONENTS).join("sources.sha256")
}

fn digest() -> Result<String> {
    let mut hasher = Sha256::new();
    for path in WATCHED.iter() {
        add(Path::new(path), &mut hasher)?;
    }
    Ok(format!("{:x}\n", hasher.finalize()))
}

fn add(path: &Path, hasher: &mut Sha256) -> Result<()> {
    let absolute = root().join(path);
    if absolute.is_dir() && !absolute.is_symlink() && !path.ends_with("tests") && !path.ends_with("target") {
        let mut names = absolute.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
        names.sort();
        for name in names.iter() {
            add(&path.join(name), hasher)?;
        }
    } else if path
        .extension()
        .is_some_and(|ending| ["rs", "toml", "lock", "wit", "wasm"].iter().any(|known| ending == *known))
    {
        hasher.update(path.as_os_str().as_encoded_bytes());
        hasher.update(Sha256::digest(fs::read(absolute)?));
    }
    Ok(())
}
