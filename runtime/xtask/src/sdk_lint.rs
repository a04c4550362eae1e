//! Lints each language's SDK, templates and example, in projects such as an author has.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use ccrt_devkit::{KINDS, Language, Project};

use crate::{root, run, target};

const PYTHON_TOOLS: [&str; 2] = ["ruff==0.17.8", "mypy==2.5.0"];
const NPM_TOOLS: [&str; 3] = ["eslint@9.39.5", "@eslint/js@9.39.5", "typescript@5.9.3"];

pub(crate) fn lint(language: Language) -> Result<()> {
    let parity = root().join("guests/parity").join(language.name()).join(language.main_file());
    for (kind, source) in KINDS.map(|kind| (kind, None)).into_iter().chain([(KINDS[0], Some(parity))]) {
        let folder = target().join("lint-project");
        let _ = fs::remove_dir_all(&folder);
        let project = Project::create(&folder, language, kind)?;
        source.map(|source| fs::copy(source, folder.join(language.main_file()))).transpose()?;
        lint_project(language, &project, &folder)?;
    }
    Ok(())
}

fn lint_project(language: Language, project: &Project, folder: &Path) -> Result<()> {
    let tool = |program: &Path, arguments: &[&str]| run(Command::new(program).args(arguments).current_dir(folder));
    let guests = root().join("guests");
    match language {
        Language::Rust => {
            run(Command::new("rustfmt")
                .args(["--check", "--edition=2024", "--config-path"])
                .arg(root())
                .arg(folder.join("src/lib.rs")))?;
            run(crate::cargo(folder)
                .args(["clippy", "--quiet", "--", "--deny", "warnings"])
                .env("CARGO_TARGET_DIR", target().join("lint")))
        }
        Language::C => {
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
        Language::Go => {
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
        Language::Python => {
            let (programs, settings) = (ccrt_devkit::python_tools(&PYTHON_TOOLS)?, guests.join("ruff.toml"));
            for action in [&["check"][..], &["format", "--check"]] {
                run(Command::new(programs.join("ruff"))
                    .args(action)
                    .args(["--quiet", "--no-cache", "--config"])
                    .arg(&settings)
                    .arg(&guests))?;
            }
            ccrt_devkit::generate_type_hints(project)?;
            tool(&programs.join("mypy"), &["--strict", "--follow-imports=silent", "guest.py", ".ccrt/sdk"])
        }
        Language::JavaScript => {
            // The settings must stand beside the packages that they import.
            let programs = ccrt_devkit::npm_tools(&NPM_TOOLS)?;
            let settings = programs.join("../../eslint.config.mjs");
            fs::copy(guests.join("eslint.config.mjs"), &settings)?;
            tool(
                &programs.join("eslint"),
                &["--max-warnings=0", "--config", &settings.to_string_lossy(), "guest.js", ".ccrt/sdk"],
            )?;
            tool(&programs.join("tsc"), &["--project", "jsconfig.json", "--skipLibCheck", "false"])
        }
    }
}
