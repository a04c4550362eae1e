//! Lints all Python, and the JavaScript of the web pages and of their tests.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::commands::run;
use crate::paths::repository_root;

/// The PyPI packages that check Python.
pub(crate) const PYTHON_TOOLS: [&str; 2] = ["ruff==0.17.8", "mypy==2.5.0"];

/// The npm packages that check JavaScript. uPlot is needed only for its type declarations.
pub(crate) const NPM_TOOLS: [&str; 5] =
    ["eslint@9.39.5", "@eslint/js@9.39.5", "globals@16.5.0", "typescript@5.9.3", "uplot@1.6.32"];

const WEB_SCRIPTS_FOLDER: &str = "runtime/server/web/static";

/// Returns an ESLint command with this configuration. The file is copied into the tool cache, because
/// it must lie beside the packages that it imports.
pub(crate) fn eslint(config_file: &Path) -> Result<Command> {
    let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
    let config_copy = programs.join("../../eslint.config.mjs");
    std::fs::copy(config_file, &config_copy)?;

    let mut eslint = Command::new(programs.join("eslint"));
    eslint.args(["--max-warnings=0", "--config"]).arg(config_copy);
    Ok(eslint)
}

/// Runs Ruff, ESLint and the TypeScript checker.
pub(crate) fn lint() -> Result<()> {
    lint_python()?;
    lint_web_scripts()
}

fn lint_python() -> Result<()> {
    let ruff = ccrt_devkit::python_tools(&PYTHON_TOOLS)?.join("ruff");
    for subcommand in [&["check"][..], &["format", "--check"]] {
        let mut command = Command::new(&ruff);
        command.args(subcommand).args(["--quiet", "--no-cache", "--config", "guests/ruff.toml"]);
        run(command.args(["benches", "guests", "tests"]).current_dir(repository_root()))?;
    }
    Ok(())
}

fn lint_web_scripts() -> Result<()> {
    let root = repository_root();
    let mut linter = eslint(&root.join("runtime/server/web/eslint.config.mjs"))?;
    run(linter.args([WEB_SCRIPTS_FOLDER, "tests/web"]).current_dir(&root))?;

    let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
    let mut type_checker = Command::new(programs.join("tsc"));
    type_checker.args(["--noEmit", "--strict", "--checkJs", "--allowUmdGlobalAccess"]);
    type_checker.args(["--target", "es2023", "--module", "es2022"]);
    type_checker.arg(programs.join("../uplot/dist/uPlot.d.ts"));
    run(type_checker.arg(root.join(WEB_SCRIPTS_FOLDER).join("page.js")))
}
