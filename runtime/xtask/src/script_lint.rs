//! Lints all Python, and the JavaScript of the pages and of their tests.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::{root, run};

pub(crate) const PYTHON_TOOLS: [&str; 2] = ["ruff==0.17.8", "mypy==2.5.0"];

/// uPlot is here for its types.
pub(crate) const NPM_TOOLS: [&str; 5] =
    ["eslint@9.39.5", "@eslint/js@9.39.5", "globals@16.5.0", "typescript@5.9.3", "uplot@1.6.32"];

const PAGES: &str = "runtime/server/web/static";

/// With a copy of the settings, which must stand beside the packages that they import.
pub(crate) fn eslint(settings: &Path) -> Result<Command> {
    let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
    let copy = programs.join("../../eslint.config.mjs");
    let mut eslint = Command::new(programs.join("eslint"));
    std::fs::copy(settings, &copy)?;
    eslint.args(["--max-warnings=0", "--config"]).arg(copy);
    Ok(eslint)
}

pub(crate) fn lint() -> Result<()> {
    let ruff = ccrt_devkit::python_tools(&PYTHON_TOOLS)?.join("ruff");
    for action in [&["check"][..], &["format", "--check"]] {
        let options = ["--quiet", "--no-cache", "--config", "guests/ruff.toml", "benches", "guests", "tests"];
        run(Command::new(&ruff).args(action).args(options).current_dir(root()))?;
    }
    run(eslint(&root().join("runtime/server/web/eslint.config.mjs"))?.args([PAGES, "tests/web"]).current_dir(root()))?;
    let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
    let options =
        ["--noEmit", "--strict", "--checkJs", "--allowUmdGlobalAccess", "--target", "es2023", "--module", "es2022"];
    let files = [programs.join("../uplot/dist/uPlot.d.ts"), root().join(PAGES).join("page.js")];
    run(Command::new(programs.join("tsc")).args(options).args(files))
}
