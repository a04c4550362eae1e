//! Guests in JavaScript.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::{GuestProject, tools};

pub(crate) const DEBIAN_PACKAGES: [&str; 2] = ["nodejs", "npm"];

/// QuickJS, because the bindings of componentize-js never free what crosses the component's boundary.
const COMPONENTIZE: [&str; 2] = ["componentize-qjs@0.5.0", "esbuild@0.25.12"];

pub(crate) fn check_toolchain() -> Result<()> {
    let works = ["node", "npm"].into_iter().all(|program| tools::find(program).is_some());
    ensure!(works, "there is no Node.js with npm. On Debian, run\n    apt-get install {}", DEBIAN_PACKAGES.join(" "));
    Ok(())
}

/// The folder with the programs of these packages, which are installed in the user's cache once.
pub fn tools(packages: &[&str]) -> Result<PathBuf> {
    let folder = tools::cached(packages, |folder| {
        let mut npm = Command::new("npm");
        npm.args(["install", "--save-exact", "--no-audit", "--no-fund", "--loglevel=error", "--prefix"])
            .arg(folder)
            .args(packages);
        tools::run(&format!("Installing {}", packages.join(" ")), &mut npm)
    })?;
    Ok(folder.join("node_modules/.bin"))
}

pub(crate) fn build(project: &GuestProject) -> Result<Vec<u8>> {
    let programs = tools(&COMPONENTIZE)?;
    let command = |program: &str| {
        let mut command = Command::new(programs.join(program));
        command.current_dir(&project.folder);
        command
    };
    let bundle =
        ["--bundle", "--format=esm", "--log-level=warning", "--external:ccrt:guest/*", "--outfile=.ccrt/bundle.js"];
    let aliases = ["--alias:ccrt=./.ccrt/sdk/ccrt.js", "--alias:ccrt-author=./guest.js"];
    tools::run("Bundling", command("esbuild").arg(".ccrt/sdk/exports.js").args(bundle).args(aliases))?;
    let arguments = ["--sync", "--js=.ccrt/bundle.js", "--wit=.ccrt/wit", "--output=.ccrt/component.wasm"];
    tools::run("Compiling", command("componentize-qjs").args(arguments).args(["--world", project.kind]))?;
    Ok(std::fs::read(project.support().join("component.wasm"))?)
}
