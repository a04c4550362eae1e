//! The licences of the crates that end up in the binary and in the built-in guests.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{cargo, output, root};

/// None of these asks for more than its notice.
const ACCEPTED: [&str; 9] =
    ["0BSD", "Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "ISC", "MIT", "MIT-0", "Unicode-3.0", "Zlib"];

/// How the files with a notice begin, in lower case.
const NOTICE_FILES: [&str; 5] = ["copying", "copyright", "licence", "license", "notice"];

/// Deep enough for the C libraries that some crates carry.
const NOTICE_DEPTH: usize = 2;

struct Dependency {
    licence: String,
    authors: Vec<String>,
    folder: PathBuf,
}

/// By name and version.
type Dependencies = BTreeMap<String, Dependency>;

/// Fails if a dependency can't be used under an accepted licence.
pub(crate) fn audit() -> Result<()> {
    let refused = dependencies(&[])?.into_iter().filter(|(_, dependency)| !is_accepted(&dependency.licence));
    let refused: Vec<_> = refused.map(|(name, dependency)| format!("{name} ({})", dependency.licence)).collect();
    ensure!(refused.is_empty(), "these have none of the licences {}:\n{}", ACCEPTED.join(", "), refused.join("\n"));
    Ok(())
}

fn is_accepted(licence: &str) -> bool {
    spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX).is_ok_and(|expression| {
        expression.evaluate(|required| required.license.id().is_some_and(|id| ACCEPTED.contains(&id.name)))
    })
}

/// A list of the dependencies of the build with these flags, and then each distinct notice once.
pub(crate) fn notices(features: &[&str]) -> Result<String> {
    let mut list = String::from("ccrt holds these crates. The notices that come with them follow the list.\n\n");
    let mut users = BTreeMap::<String, BTreeSet<String>>::new();
    for (name, Dependency { licence, authors, folder }) in dependencies(features)? {
        let by = if authors.is_empty() { String::new() } else { format!(", by {}", authors.join(", ")) };
        list += &format!("{name}: {licence}{by}\n");
        for file in notice_files(&folder, NOTICE_DEPTH)? {
            users.entry(String::from_utf8_lossy(&fs::read(file)?).trim().into()).or_default().insert(name.clone());
        }
    }
    let section = |(text, names): (String, BTreeSet<_>)| {
        format!("\n{}\nFrom {}:\n\n{text}\n", "=".repeat(80), Vec::from_iter(names).join(", "))
    };
    Ok(list + &users.into_iter().map(section).collect::<String>())
}

fn notice_files(folder: &Path, depth: usize) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if entry.path().is_dir() && depth > 1 {
            files.extend(notice_files(&entry.path(), depth - 1)?);
        } else if entry.path().is_file() && NOTICE_FILES.iter().any(|start| name.starts_with(start)) {
            files.push(entry.path());
        }
    }
    Ok(files)
}

fn dependencies(features: &[&str]) -> Result<Dependencies> {
    let mut all = linked(&root(), "host-tuple", features)?;
    all.extend(linked(&root().join("guests"), "wasm32-wasip2", &["--workspace"])?);
    Ok(all)
}

/// Only `cargo tree` knows what one build links, and only `cargo metadata` where the sources are.
fn linked(workspace: &Path, target: &str, selection: &[&str]) -> Result<Dependencies> {
    let tree = ["tree", "--locked", "--edges", "normal,no-proc-macro", "--prefix", "none", "--target", target];
    let tree = output(cargo(workspace).args(tree).args(selection))?;
    let names: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let metadata = ["metadata", "--locked", "--format-version", "1", "--filter-platform", target];
    let metadata: Value = serde_json::from_str(&output(cargo(workspace).args(metadata))?)?;
    let mut found = Dependencies::new();
    for package in metadata["packages"].as_array().context("cargo metadata lists no packages")? {
        let text = |key: &str| package[key].as_str().unwrap_or_default();
        let name = format!("{} v{}", text("name"), text("version"));
        // Our own crates have their path after the version, and so don't match.
        if names.contains(name.as_str()) {
            let folder = Path::new(text("manifest_path")).with_file_name("");
            let authors = serde_json::from_value(package["authors"].clone())?;
            found.insert(name, Dependency { licence: text("license").into(), authors, folder });
        }
    }
    ensure!(!found.is_empty(), "cargo tree and cargo metadata have no crate in common in {}", workspace.display());
    Ok(found)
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
