//! The files of an installation, as they lie below its prefix.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Build;
use crate::{output, root, run};

/// Where the files in `configs` expect the binary.
const BINARY: &str = "/usr/local/bin/runtime";

pub(super) const DOCS: &str = "share/doc/ccrt";

const AGENT_FILES: [(&str, &str); 1] = [("ccrt.service", "lib/systemd/system")];
const SERVER_FILES: [(&str, &str); 4] = [
    ("ccrt-server.service", "lib/systemd/system"),
    ("ccrt-slurm.service", "lib/systemd/system"),
    ("ccrt-store.service", "lib/systemd/system"),
    ("sysusers/ccrt.conf", "lib/sysusers.d"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/runtime"),
    ("fish", "share/fish/vendor_completions.d/runtime.fish"),
    ("zsh", "share/zsh/site-functions/_runtime"),
];

/// Fills `folder`, which is to become `prefix`.
pub(super) fn lay_out(build: &Build, prefix: &str, folder: &Path) -> Result<()> {
    let binary = folder.join("bin/runtime");
    fs::create_dir_all(folder.join("bin"))?;
    run(Command::new("strip").arg("-o").arg(&binary).arg(&build.binary))?;
    fs::set_permissions(&binary, PermissionsExt::from_mode(0o755))?;

    let manual = folder.join("share/man/man1");
    run(Command::new(&binary).arg("manual").arg(&manual))?;
    run(Command::new("gzip").args(["--best", "--no-name", "--recursive"]).arg(&manual))?;
    for (shell, path) in COMPLETIONS {
        write(&folder.join(path), output(Command::new(&binary).args(["completions", shell]))?)?;
    }

    let configs = root().join("configs");
    let relocated = |file: &Path| Ok::<_, anyhow::Error>(read(file)?.replace(BINARY, &format!("{prefix}/bin/runtime")));
    for (name, place) in AGENT_FILES.iter().chain(SERVER_FILES.iter().filter(|_| !build.is_slim)) {
        let file = configs.join(name);
        write(&folder.join(place).join(file.file_name().unwrap_or_default()), relocated(&file)?)?;
    }
    // Laid out as in the repository, so that the manual's links work.
    let docs = folder.join(DOCS);
    for file in files_below(&configs)? {
        write(&docs.join(file.strip_prefix(root())?), relocated(&file)?)?;
    }
    for file in files_below(&root().join("docs"))?.into_iter().chain(["README.md", "LICENSE"].map(|n| root().join(n))) {
        write(&docs.join(file.strip_prefix(root())?), fs::read(&file)?)?;
    }
    write(&docs.join("THIRD-PARTY"), &build.notices)
}

pub(super) fn files_below(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("can't list {}", folder.display()))? {
        let path = entry?.path();
        files.extend(if path.is_dir() { files_below(&path)? } else { vec![path] });
    }
    files.sort();
    Ok(files)
}

fn read(file: &Path) -> Result<String> {
    fs::read_to_string(file).with_context(|| format!("can't read {}", file.display()))
}

/// A script becomes executable.
pub(super) fn write(file: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let mode = if content.as_ref().starts_with(b"#!") { 0o755 } else { 0o644 };
    fs::create_dir_all(file.with_file_name(""))
        .and_then(|()| fs::write(file, content))
        .and_then(|()| fs::set_permissions(file, PermissionsExt::from_mode(mode)))
        .with_context(|| format!("can't write {}", file.display()))
}
