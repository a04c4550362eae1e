//! Builds guests (WebAssembly modules that the runtime runs) that are written in Python.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::commands::{capture_output, run_step};
use crate::layout::ProjectLayout;
use crate::{python_leak, tool_cache, wit};

pub(crate) const DEBIAN_PACKAGES: [&str; 2] = ["python3", "python3-venv"];

/// Before changing this version, see whether [`python_leak`] still applies.
const COMPONENTIZE_PACKAGE: &str = "componentize-py==0.25.1";

/// Fails with installation advice unless Python is installed and can create virtual environments.
pub(crate) fn check_toolchain() -> Result<()> {
    let has_venv = capture_output(Command::new("python3").args(["-c", "import ensurepip, venv"])).is_some();
    ensure!(
        has_venv,
        "there is no python3 with venv. On Debian, run\n    apt-get install {}",
        DEBIAN_PACKAGES.join(" ")
    );
    Ok(())
}

/// Returns the folder with the programs of these PyPI packages. The first call installs the packages
/// in a virtual environment in the user's cache.
pub fn python_tools(packages: &[&str]) -> Result<PathBuf> {
    let folder = tool_cache::install_once(packages, |folder| {
        run_step("Making a Python environment", Command::new("python3").args(["-m", "venv"]).arg(folder))?;

        let mut pip = Command::new(folder.join("bin/python"));
        pip.args(["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]).args(packages);
        run_step(&format!("Installing {}", packages.join(" ")), &mut pip)
    })?;
    Ok(folder.join("bin"))
}

/// Returns a componentize-py command for one world of the project's WIT. The caller adds the subcommand.
fn componentize_command(project: &ProjectLayout, world: &str) -> Result<Command> {
    let programs = python_tools(&[COMPONENTIZE_PACKAGE])?;
    let mut command = Command::new(programs.join("componentize-py"));
    command.args(["--quiet", "-d", ".ccrt/wit", "-w", world]).current_dir(&project.folder);
    Ok(command)
}

/// Replaces `.ccrt/bindings`, which only editors and type checkers read.
pub(crate) fn generate_type_hints(project: &ProjectLayout) -> Result<()> {
    let _ = std::fs::remove_dir_all(project.generated_folder().join("bindings"));

    let mut command = componentize_command(project, wit::SDK_WORLD)?;
    command.args(["bindings", ".ccrt/bindings"]);
    run_step("Generating type hints", &mut command)
}

/// Returns a component of the author's sources, the SDK and the interpreter.
pub(crate) fn build(project: &ProjectLayout) -> Result<Vec<u8>> {
    generate_type_hints(project)?;

    let entry_module = format!("ccrt_{}", project.kind);
    let mut command = componentize_command(project, project.world())?;
    command.args(["componentize", &entry_module, "-p", ".", "-p", ".ccrt/sdk", "-o", ".ccrt/component.wasm"]);
    run_step("Compiling", &mut command)?;

    let component = std::fs::read(project.generated_folder().join("component.wasm"))?;
    python_leak::free_byte_lists(&component)
}
