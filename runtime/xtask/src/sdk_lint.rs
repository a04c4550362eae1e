//! Lints each language's SDK, templates and example, in projects such as an author has.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::{GuestLanguage, GuestProject, KINDS};

use crate::script_lint::{NPM_TOOLS, PYTHON_TOOLS, eslint};
use crate::{root, run, target};

pub(crate) fn lint(language: GuestLanguage) -> Result<()> {
    let parity = root().join("guests/parity").join(language.name()).join(language.main_file());
    for (kind, source) in KINDS.map(|kind| (kind, None)).into_iter().chain([(KINDS[0], Some(parity))]) {
        let folder = target().join("lint-project");
        let _ = fs::remove_dir_all(&folder);
        let project = GuestProject::create(&folder, language, kind)?;
        source.map(|source| fs::copy(source, folder.join(language.main_file()))).transpose()?;
        lint_project(language, &project, &folder)?;
    }
    Ok(())
}

fn lint_project(language: GuestLanguage, project: &GuestProject, folder: &Path) -> Result<()> {
    let tool = |program: &Path, arguments: &[&str]| run(Command::new(program).args(arguments).current_dir(folder));
    let guests = root().join("guests");
    match language {
        GuestLanguage::Rust => {
            run(Command::new("rustfmt")
                .args(["--check", "--edition=2024", "--config-path"])
                .arg(root())
                .arg(folder.join("src/lib.rs")))?;
            run(crate::cargo(folder)
                .args(["clippy", "--quiet", "--", "--deny", "warnings"])
                .env("CARGO_TARGET_DIR", target().join("lint")))
        }
        GuestLanguage::C => {
            let sdk = project.support().join("sdk").read_dir()?.flatten().map(|entry| entry.path());
            let mut clang = ccrt_devkit::c_compiler()?;
            clang.args([
                "-fsyntax-only",
                "-Werror",
                "-Wall",
                "-Wextra",
                "-Wshadow",
                "-Wno-unused-parameter",
                "-I.ccrt/sdk",
                "-isystem.ccrt/bindings",
            ]);
            run(clang
                .arg("guest.c")
                .args(sdk.filter(|path| path.extension().is_some_and(|ending| ending == "c")))
                .current_dir(folder))
        }
        GuestLanguage::Go => {
            let unformatted = Command::new("gofmt")
                .args(["-l", "sdk/go", "templates/go", "parity/go"])
                .current_dir(guests)
                .output()?;
            ensure!(
                unformatted.status.success() && unformatted.stdout.is_empty(),
                "run gofmt on {}",
                String::from_utf8_lossy(&unformatted.stdout)
            );
            run(Command::new("go")
                .args(["vet", ".", "ccrt"])
                .env("GOOS", "wasip1")
                .env("GOARCH", "wasm")
                .current_dir(folder))
        }
        GuestLanguage::Python => {
            let programs = ccrt_devkit::python_tools(&PYTHON_TOOLS)?;
            ccrt_devkit::generate_type_hints(project)?;
            tool(&programs.join("mypy"), &["--strict", "--follow-imports=silent", "guest.py", ".ccrt/sdk"])
        }
        GuestLanguage::JavaScript => {
            let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
            run(eslint(&guests.join("eslint.config.mjs"))?.args(["guest.js", ".ccrt/sdk"]).current_dir(folder))?;
            tool(&programs.join("tsc"), &["--project", "jsconfig.json", "--skipLibCheck", "false"])
        }
    }
}
