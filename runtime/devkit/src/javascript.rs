//! Guests in JavaScript.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::{Project, tools};

pub(crate) const DEBIAN_PACKAGES: [&str; 2] = ["nodejs", "npm"];

const COMPONENTIZE: [&str; 4] = [
    "@bytecodealliance/jco@1.42.0",
    "@bytecodealliance/componentize-js@0.23.0",
    "@bytecodealliance/preview2-shim@0.31.1",
    "esbuild@0.25.12",
];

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

pub(crate) fn build(project: &Project) -> Result<Vec<u8>> {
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
    let arguments = [
        ".ccrt/bundle.js",
        "--wit",
        ".ccrt/wit",
        "-n",
        project.kind,
        "-o",
        ".ccrt/component.wasm",
        "--disable",
        "http",
        "fetch-event",
    ];
    tools::run("Compiling", command("jco").arg("componentize").args(arguments))?;
    Ok(std::fs::read(project.support().join("component.wasm"))?)
}
