//! Audits the licences of the crates in the binary and its built-in WebAssembly guests, and collects their notices.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::commands::{capture_output, cargo};
use crate::metadata::{CargoMetadata, CargoPackage};
use crate::paths::repository_root;

/// The licences that a dependency may have. Each asks for no more than that its notice be passed on.
const ACCEPTED_LICENCES: [&str; 9] =
    ["0BSD", "Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "ISC", "MIT", "MIT-0", "Unicode-3.0", "Zlib"];

/// The beginnings, in lower case, of the names of files that hold a notice.
const NOTICE_FILE_PREFIXES: [&str; 5] = ["copying", "copyright", "licence", "license", "notice"];

/// The number of folder levels to search for notices. Two reach the C libraries that some crates carry.
const NOTICE_SEARCH_DEPTH: usize = 2;

/// The third-party crates that a build links, by their name and version, such as `serde v1.0.0`.
type LinkedCrates = BTreeMap<String, CargoPackage>;

/// Fails if a dependency can't be used under an accepted licence.
pub(crate) fn audit() -> Result<()> {
    let mut refused = Vec::new();
    let default_features = &[];
    for (name, package) in shipped_crates(default_features)? {
        let licence = package.license.unwrap_or_default();
        if !is_accepted(&licence) {
            refused.push(format!("{name} ({licence})"));
        }
    }
    ensure!(
        refused.is_empty(),
        "these have none of the licences {}:\n{}",
        ACCEPTED_LICENCES.join(", "),
        refused.join("\n")
    );
    Ok(())
}

/// Returns true if the accepted licences satisfy an SPDX expression.
fn is_accepted(licence: &str) -> bool {
    let Ok(expression) = spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX) else { return false };
    expression.evaluate(|required| required.license.id().is_some_and(|id| ACCEPTED_LICENCES.contains(&id.name)))
}

/// Returns the text of the THIRD-PARTY file for a build with these Cargo flags: a list of the crates,
/// followed by each distinct notice once.
pub(crate) fn third_party_notices(feature_flags: &[&str]) -> Result<String> {
    let mut text = String::from("ccrt holds these crates. The notices that come with them follow the list.\n\n");
    let mut crates_by_notice = BTreeMap::<String, BTreeSet<String>>::new();

    for (name, package) in shipped_crates(feature_flags)? {
        text += &format!("{name}: {}", package.license.as_deref().unwrap_or_default());
        if !package.authors.is_empty() {
            text += &format!(", by {}", package.authors.join(", "));
        }
        text.push('\n');

        for file in notice_files(&package.folder(), NOTICE_SEARCH_DEPTH)? {
            let notice = String::from_utf8_lossy(&fs::read(file)?).trim().to_owned();
            crates_by_notice.entry(notice).or_default().insert(name.clone());
        }
    }

    let separator = "=".repeat(80);
    for (notice, names) in crates_by_notice {
        let names = Vec::from_iter(names).join(", ");
        text += &format!("\n{separator}\nFrom {names}:\n\n{notice}\n");
    }
    Ok(text)
}

/// Returns the files with a notice in `folder`. A `depth` of 1 searches no subfolders.
fn notice_files(folder: &Path, depth: usize) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if path.is_dir() && depth > 1 {
            files.extend(notice_files(&path, depth - 1)?);
        } else if path.is_file() && NOTICE_FILE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
            files.push(path);
        }
    }
    Ok(files)
}

/// Returns the crates that are linked into the guests, or into the binary when it is built with these flags.
fn shipped_crates(feature_flags: &[&str]) -> Result<LinkedCrates> {
    let mut crates = linked_crates(&repository_root(), "host-tuple", feature_flags)?;
    crates.extend(linked_crates(&repository_root().join("guests"), "wasm32-wasip2", &["--workspace"])?);
    Ok(crates)
}

/// Returns the crates that one build links. This takes two commands: only `cargo tree` knows what is
/// linked, and only `cargo metadata` knows where the sources are.
fn linked_crates(workspace: &Path, target: &str, build_flags: &[&str]) -> Result<LinkedCrates> {
    let mut cargo_tree = cargo(workspace);
    cargo_tree.args(["tree", "--locked", "--edges", "normal,no-proc-macro", "--prefix", "none", "--target", target]);
    let tree = capture_output(cargo_tree.args(build_flags))?;
    let linked_names: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();

    let mut crates = LinkedCrates::new();
    for package in CargoMetadata::load(workspace, &["--filter-platform", target])?.packages {
        let name = format!("{} v{}", package.name, package.version);
        // `cargo tree` prints a path after the version of our own crates, so those don't match.
        if linked_names.contains(name.as_str()) {
            crates.insert(name, package);
        }
    }
    ensure!(!crates.is_empty(), "cargo tree and cargo metadata have no crate in common in {}", workspace.display());
    Ok(crates)
}

#[cfg(test)]
mod tests {
    use super::is_accepted;

    #[test]
    fn one_alternative_is_enough_but_every_part_counts() {
        assert!(
            ["MIT/Apache-2.0", "GPL-2.0-only OR MIT", "Apache-2.0 WITH LLVM-exception"].into_iter().all(is_accepted)
        );
        assert!(!["", "GPL-3.0-only", "MIT AND MPL-2.0", "see the file"].into_iter().any(is_accepted));
    }
}
