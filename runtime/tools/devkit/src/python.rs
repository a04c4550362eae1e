//! Guests in Python.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::{GuestProject, tools};

pub(crate) const DEBIAN_PACKAGES: [&str; 2] = ["python3", "python3-venv"];

const COMPONENTIZE: &str = "componentize-py==0.25.1";

pub(crate) fn check_toolchain() -> Result<()> {
    let works = tools::ask(Command::new("python3").args(["-c", "import ensurepip, venv"])).is_some();
    ensure!(works, "there is no python3 with venv. On Debian, run\n    apt-get install {}", DEBIAN_PACKAGES.join(" "));
    Ok(())
}

/// The folder with the programs of these packages, which are installed in the user's cache once.
pub fn tools(packages: &[&str]) -> Result<PathBuf> {
    let folder = tools::cached(packages, |folder| {
        tools::run("Making a Python environment", Command::new("python3").args(["-m", "venv"]).arg(folder))?;
        let mut pip = Command::new(folder.join("bin/python"));
        pip.args(["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]).args(packages);
        tools::run(&format!("Installing {}", packages.join(" ")), &mut pip)
    })?;
    Ok(folder.join("bin"))
}

fn componentize(project: &GuestProject, world: &str) -> Result<Command> {
    let mut command = Command::new(tools(&[COMPONENTIZE])?.join("componentize-py"));
    command.args(["--quiet", "-d", ".ccrt/wit", "-w", world]).current_dir(&project.folder);
    Ok(command)
}

/// Writes a Python project's `.ccrt/bindings`, which only editors and type checkers read.
pub fn generate_type_hints(project: &GuestProject) -> Result<()> {
    let _ = std::fs::remove_dir_all(project.support().join("bindings"));
    tools::run(
        "Generating type hints",
        componentize(project, crate::wit::SDK_WORLD)?.args(["bindings", ".ccrt/bindings"]),
    )
}

pub(crate) fn build(project: &GuestProject) -> Result<Vec<u8>> {
    generate_type_hints(project)?;
    let entry = format!("ccrt_{}", project.kind);
    tools::run(
        "Compiling",
        componentize(project, project.kind)?.args([
            "componentize",
            &entry,
            "-p",
            ".",
            "-p",
            ".ccrt/sdk",
            "-o",
            ".ccrt/component.wasm",
        ]),
    )?;
    Ok(std::fs::read(project.support().join("component.wasm"))?)
}
