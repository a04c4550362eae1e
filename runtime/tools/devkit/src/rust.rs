//! Guests in Rust.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::tools::{self, WASI_LIBC};
use crate::{GuestProject, component};

/// Debian's packages that build guests without rustup.
pub(crate) const DEBIAN_PACKAGES: [&str; 5] = ["rustc-web", "cargo-web", "rust-web-src", "lld-22", "wasi-libc"];

/// A way to compile for WebAssembly.
enum Toolchain {
    /// The usual compiler has this target's standard library.
    Installed(&'static str),
    /// Debian's compiler builds the standard library from source, and links with this.
    Debian { linker: PathBuf },
}

impl Toolchain {
    fn find() -> Result<Self> {
        let has = |target: &&str| {
            let folder = tools::ask(Command::new("rustc").args(["--print", "target-libdir", "--target", target]));
            folder.is_some_and(|folder| Path::new(&folder).is_dir())
        };
        if let Some(target) = ["wasm32-wasip2", "wasm32-wasip1"].into_iter().find(has) {
            return Ok(Self::Installed(target));
        }
        let sysroot = tools::ask(Command::new("/usr/bin/rustc").args(["--print", "sysroot"]));
        let has_source = sysroot.is_some_and(|root| Path::new(&root).join("lib/rustlib/src/rust/library").is_dir());
        match tools::find_llvm_tool("wasm-ld") {
            Some(linker) if has_source && Path::new(WASI_LIBC).is_dir() => Ok(Self::Debian { linker }),
            _ => bail!(
                "Rust can't compile for WebAssembly here. With rustup, run\n    rustup target add wasm32-wasip2\n\
                 or on Debian 12\n    apt-get install {}",
                DEBIAN_PACKAGES.join(" ")
            ),
        }
    }

    /// `cargo build` for this toolchain, with `flags` for the compiler.
    fn cargo_build(&self, mut flags: Vec<String>) -> Command {
        let mut cargo;
        match self {
            Self::Installed(target) => {
                cargo = Command::new("cargo");
                cargo.args(["build", "--target", target]);
            }
            Self::Debian { linker } => {
                cargo = Command::new("/usr/bin/cargo");
                cargo.args(["build", "--target", "wasm32-wasip1", "-Zbuild-std=std,panic_abort"]);
                cargo.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
                flags.extend([format!("-Clinker={}", linker.display()), "-Clink-self-contained=no".into()]);
                flags.push(format!("-Lnative={WASI_LIBC}"));
            }
        }
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        cargo
    }
}

pub(crate) fn check_toolchain() -> Result<()> {
    Toolchain::find().map(drop)
}

pub(crate) fn build_project(project: &GuestProject) -> Result<Vec<u8>> {
    let target = std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| project.folder.join("target"), PathBuf::from);
    let mut components = build(&project.folder, &[], &target)?;
    ensure!(components.len() == 1, "the project has more than one library with crate-type = [\"cdylib\"]");
    Ok(components.remove(0).1)
}

/// Builds `packages` of the project in `folder`, or its default ones, and returns each library's
/// name and component. Cargo's progress and errors go to stderr.
pub fn build(folder: &Path, packages: &[&str], target_directory: &Path) -> Result<Vec<(String, Vec<u8>)>> {
    let mut cargo = Toolchain::find()?.cargo_build(hide_local_paths(folder));
    cargo
        .args(["--release", "--message-format=json-render-diagnostics", "--target-dir"])
        .arg(std::path::absolute(target_directory)?);
    cargo.args(packages.iter().flat_map(|package| ["--package", package]));
    let output = cargo.current_dir(folder).stderr(Stdio::inherit()).output().context("can't run cargo")?;
    ensure!(output.status.success(), "cargo couldn't build {}", folder.display());

    let mut components = Vec::new();
    for report in serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>() {
        let report = report?;
        let files = report["filenames"].as_array().into_iter().flatten().filter_map(|file| file.as_str());
        for file in files.filter(|file| file.ends_with(".wasm")) {
            let name = report["target"]["name"].as_str().unwrap_or_default().replace('_', "-");
            components.push((name, component::wrap(std::fs::read(file)?)?));
        }
    }
    ensure!(!components.is_empty(), "no package in {} has crate-type = [\"cdylib\"]", folder.display());
    Ok(components)
}

/// Panic messages name source files. These flags keep the builder's folders out of them.
fn hide_local_paths(folder: &Path) -> Vec<String> {
    // Otherwise the registry's folder might not be there yet.
    tools::ask(Command::new("cargo").arg("fetch").current_dir(folder));
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cargo")));
    let registries = home.and_then(|home| home.join("registry/src").read_dir().ok()).into_iter().flatten().flatten();
    let mut flags: Vec<_> =
        registries.map(|registry| format!("--remap-path-prefix={}=crates", registry.path().display())).collect();
    flags.sort();
    flags
}
