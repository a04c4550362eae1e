//! Assembles the files of an installation, as they lie below its prefix.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::PackageInputs;
use crate::commands::{capture_output, run};
use crate::paths::repository_root;

/// The path of the binary as the files in `configs` spell it.
const BINARY_PATH_IN_CONFIGS: &str = "/usr/local/bin/runtime";

/// The folder for the documentation, relative to the prefix.
pub(super) const DOCS_FOLDER: &str = "share/doc/ccrt";

/// The files in `configs` that every package installs, each with its folder below the prefix.
const AGENT_FILES: [(&str, &str); 1] = [("ccrt.service", "lib/systemd/system")];

/// The files in `configs` that only the package with the server installs, each with its folder below the prefix.
const SERVER_FILES: [(&str, &str); 4] = [
    ("ccrt-server.service", "lib/systemd/system"),
    ("ccrt-slurm.service", "lib/systemd/system"),
    ("ccrt-store.service", "lib/systemd/system"),
    ("sysusers/ccrt.conf", "lib/sysusers.d"),
];

/// The shells that get completions, each with the path of its script below the prefix.
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/runtime"),
    ("fish", "share/fish/vendor_completions.d/runtime.fish"),
    ("zsh", "share/zsh/site-functions/_runtime"),
];

/// Fills `folder` with the files that will be installed below `prefix`.
pub(super) fn stage_installation(inputs: &PackageInputs, prefix: &str, folder: &Path) -> Result<()> {
    let binary = folder.join("bin/runtime");
    fs::create_dir_all(folder.join("bin"))?;
    run(Command::new("strip").arg("-o").arg(&binary).arg(&inputs.binary))?;
    fs::set_permissions(&binary, PermissionsExt::from_mode(0o755))?;

    stage_manual_and_completions(&binary, folder)?;
    stage_systemd_files(&AGENT_FILES, prefix, folder)?;
    if !inputs.is_slim {
        stage_systemd_files(&SERVER_FILES, prefix, folder)?;
    }
    stage_docs(inputs, prefix, &folder.join(DOCS_FOLDER))
}

/// Has the binary write its own manual pages and shell completions.
fn stage_manual_and_completions(binary: &Path, folder: &Path) -> Result<()> {
    let manual = folder.join("share/man/man1");
    run(Command::new(binary).arg("manual").arg(&manual))?;
    run(Command::new("gzip").args(["--best", "--no-name", "--recursive"]).arg(&manual))?;

    for (shell, path) in COMPLETIONS {
        let script = capture_output(Command::new(binary).args(["completions", shell]))?;
        write_file(&folder.join(path), script)?;
    }
    Ok(())
}

fn stage_systemd_files(files: &[(&str, &str)], prefix: &str, folder: &Path) -> Result<()> {
    for (name, subfolder) in files {
        let source = repository_root().join("configs").join(name);
        let destination = folder.join(subfolder).join(source.file_name().unwrap_or_default());
        write_file(&destination, read_for_prefix(&source, prefix)?)?;
    }
    Ok(())
}

/// Copies the documentation and the example configurations. They keep the repository's layout, so that
/// the links between them work.
fn stage_docs(inputs: &PackageInputs, prefix: &str, docs_folder: &Path) -> Result<()> {
    let root = repository_root();
    for file in files_below(&root.join("configs"))? {
        write_file(&docs_folder.join(file.strip_prefix(&root)?), read_for_prefix(&file, prefix)?)?;
    }

    let mut documents = files_below(&root.join("docs"))?;
    documents.extend([root.join("README.md"), root.join("LICENSE")]);
    for file in documents {
        write_file(&docs_folder.join(file.strip_prefix(&root)?), fs::read(&file)?)?;
    }
    write_file(&docs_folder.join("THIRD-PARTY"), &inputs.third_party_notices)
}

/// Returns the files in `folder` and in all of its subfolders, sorted.
pub(super) fn files_below(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("can't list {}", folder.display()))? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(files_below(&path)?);
        } else {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}

/// Reads a file from `configs`, and changes the binary's path in its text to the one below `prefix`.
fn read_for_prefix(file: &Path, prefix: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("can't read {}", file.display()))?;
    Ok(text.replace(BINARY_PATH_IN_CONFIGS, &format!("{prefix}/bin/runtime")))
}

/// Writes a file and creates its folder. Content that starts with `#!` makes the file executable.
pub(super) fn write_file(file: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let mode = if content.as_ref().starts_with(b"#!") { 0o755 } else { 0o644 };
    let context = || format!("can't write {}", file.display());

    fs::create_dir_all(file.with_file_name("")).with_context(context)?;
    fs::write(file, content).with_context(context)?;
    fs::set_permissions(file, PermissionsExt::from_mode(mode)).with_context(context)
}
