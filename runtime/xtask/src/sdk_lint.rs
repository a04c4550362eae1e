//! Lints each language's SDK, templates and parity guest, inside projects like those that an author creates.
//!
//! A *guest* is a WebAssembly module for the runtime. The *parity guest* is the same one written in every language.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::{GUEST_KINDS, GuestLanguage, GuestProject};

use crate::commands::{cargo, run};
use crate::paths::{repository_root, target_directory};
use crate::script_lint::{NPM_TOOLS, PYTHON_TOOLS, eslint};

/// Lints a new project of each kind, and then the language's examples and its guests for tests and benchmarks.
pub(crate) fn lint(language: GuestLanguage) -> Result<()> {
    let folder = target_directory().join("lint-project");
    for kind in GUEST_KINDS {
        let project = recreate_project(&folder, language, kind)?;
        lint_project(&project, &folder)?;
    }

    let mut guest_folders =
        vec!["guests/parity", "benches/guests/rules", "benches/guests/rate_handler", "tests/guests/tables_and_time"];
    if matches!(language, GuestLanguage::Go | GuestLanguage::JavaScript | GuestLanguage::Python) {
        guest_folders.extend(["guests/examples/idle-gpu", "guests/examples/job-energy", "guests/examples/lookup"]);
    }
    for guests in guest_folders {
        let project = recreate_project(&folder, language, "processor")?;
        let source = repository_root().join(guests).join(language.name()).join(language.main_file());
        fs::copy(source, folder.join(language.main_file()))?;
        lint_project(&project, &folder)?;
    }
    Ok(())
}

/// Replaces whatever is in `folder` by a new project.
fn recreate_project(folder: &Path, language: GuestLanguage, kind: &str) -> Result<GuestProject> {
    let _ = fs::remove_dir_all(folder);
    GuestProject::create(folder, language, kind)
}

fn lint_project(project: &GuestProject, folder: &Path) -> Result<()> {
    match project.language() {
        GuestLanguage::Rust => lint_rust(folder),
        GuestLanguage::C => lint_c(project, folder),
        GuestLanguage::Go => lint_go(folder),
        GuestLanguage::Python => lint_python(project, folder),
        GuestLanguage::JavaScript => lint_javascript(folder),
    }
}

fn lint_rust(folder: &Path) -> Result<()> {
    let mut rustfmt = Command::new("rustfmt");
    rustfmt.args(["--check", "--edition=2024", "--config-path"]).arg(repository_root());
    run(rustfmt.arg(folder.join("src/lib.rs")))?;

    let mut clippy = cargo(folder);
    clippy.env("CARGO_TARGET_DIR", target_directory().join("lint"));
    run(clippy.args(["clippy", "--quiet", "--", "--deny", "warnings"]))
}

fn lint_c(project: &GuestProject, folder: &Path) -> Result<()> {
    let mut clang = ccrt_devkit::c_compiler()?;
    clang.args(["-fsyntax-only", "-Werror", "-Wall", "-Wextra", "-Wshadow", "-Wno-unused-parameter"]);
    clang.args(["-I.ccrt/sdk", "-isystem.ccrt/bindings", "guest.c"]);
    for entry in project.generated_folder().join("sdk").read_dir()?.flatten() {
        let path = entry.path();
        if path.extension().is_some_and(|extension| extension == "c") {
            clang.arg(path);
        }
    }
    run(clang.current_dir(folder))
}

fn lint_go(folder: &Path) -> Result<()> {
    let mut gofmt = Command::new("gofmt");
    gofmt.args(["-l", "sdk/go", "templates/go", "parity/go", "examples", "../benches/guests", "../tests/guests"]);
    gofmt.current_dir(repository_root().join("guests"));
    let unformatted = gofmt.output()?;
    ensure!(
        unformatted.status.success() && unformatted.stdout.is_empty(),
        "run gofmt on {}",
        String::from_utf8_lossy(&unformatted.stdout)
    );

    let mut go = Command::new("go");
    go.env("GOOS", "wasip1").env("GOARCH", "wasm").current_dir(folder);
    run(go.args(["vet", ".", "ccrt"]))
}

fn lint_python(project: &GuestProject, folder: &Path) -> Result<()> {
    let programs = ccrt_devkit::python_tools(&PYTHON_TOOLS)?;
    project.generate_python_type_hints()?;

    let mut mypy = Command::new(programs.join("mypy"));
    run(mypy.args(["--strict", "--follow-imports=silent", "guest.py", ".ccrt/sdk"]).current_dir(folder))
}

fn lint_javascript(folder: &Path) -> Result<()> {
    let mut linter = eslint(&repository_root().join("guests/eslint.config.mjs"))?;
    run(linter.args(["guest.js", ".ccrt/sdk"]).current_dir(folder))?;

    let mut type_checker = Command::new(ccrt_devkit::npm_tools(&NPM_TOOLS)?.join("tsc"));
    run(type_checker.args(["--project", "jsconfig.json", "--skipLibCheck", "false"]).current_dir(folder))
}
