//! Builds guests (WebAssembly modules that the runtime runs) that are written in Rust.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::commands::{WASI_LIBC, capture_output, find_llvm_tool};
use crate::component;
use crate::layout::ProjectLayout;

/// The Debian packages that build guests without rustup.
pub(crate) const DEBIAN_PACKAGES: [&str; 5] = ["rustc-web", "cargo-web", "rust-web-src", "lld-22", "wasi-libc"];

/// The kind of Rust installation that was found for compiling guests, which decides how Cargo is called.
enum RustToolchain {
    /// The `rustc` in `PATH`, which has a prebuilt standard library for `target`.
    Prebuilt { target: &'static str },
    /// Debian's `rustc`, which builds the standard library from source and needs an external `linker`.
    Debian { linker: PathBuf },
}

impl RustToolchain {
    /// Returns the best toolchain on this machine, or fails with installation advice.
    fn find() -> Result<Self> {
        for target in ["wasm32-wasip2", "wasm32-wasip1"] {
            if has_prebuilt_standard_library(target) {
                return Ok(Self::Prebuilt { target });
            }
        }

        if debian_has_standard_library_source()
            && Path::new(WASI_LIBC).is_dir()
            && let Some(linker) = find_llvm_tool("wasm-ld")
        {
            return Ok(Self::Debian { linker });
        }

        bail!(
            "Rust can't compile for WebAssembly here. With rustup, run\n    rustup target add wasm32-wasip2\n\
             or on Debian 12\n    apt-get install {}",
            DEBIAN_PACKAGES.join(" ")
        )
    }

    /// Returns a `cargo build` command for this toolchain that passes `rustc_flags` to the compiler.
    fn cargo_build(&self, mut rustc_flags: Vec<String>) -> Command {
        let mut cargo;
        match self {
            Self::Prebuilt { target } => {
                cargo = Command::new("cargo");
                cargo.args(["build", "--target", target]);
            }
            Self::Debian { linker } => {
                cargo = Command::new("/usr/bin/cargo");
                cargo.args(["build", "--target", "wasm32-wasip1", "-Zbuild-std=std,panic_abort"]);
                cargo.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
                rustc_flags.push(format!("-Clinker={}", linker.display()));
                rustc_flags.push("-Clink-self-contained=no".into());
                rustc_flags.push(format!("-Lnative={WASI_LIBC}"));
            }
        }
        cargo.env("CARGO_ENCODED_RUSTFLAGS", rustc_flags.join("\x1f"));
        cargo
    }
}

fn has_prebuilt_standard_library(target: &str) -> bool {
    let folder = capture_output(Command::new("rustc").args(["--print", "target-libdir", "--target", target]));
    folder.is_some_and(|folder| Path::new(&folder).is_dir())
}

fn debian_has_standard_library_source() -> bool {
    let sysroot = capture_output(Command::new("/usr/bin/rustc").args(["--print", "sysroot"]));
    sysroot.is_some_and(|sysroot| Path::new(&sysroot).join("lib/rustlib/src/rust/library").is_dir())
}

/// Fails with installation advice unless Rust can compile for WebAssembly.
pub(crate) fn check_toolchain() -> Result<()> {
    RustToolchain::find()?;
    Ok(())
}

/// Compiles a guest project, and returns its only component.
pub(crate) fn build_project(project: &ProjectLayout) -> Result<Vec<u8>> {
    let target_directory = match std::env::var_os("CARGO_TARGET_DIR") {
        Some(folder) => PathBuf::from(folder),
        None => project.folder.join("target"),
    };
    let mut components = build(&project.folder, &[], &target_directory)?;
    ensure!(components.len() == 1, "the project has more than one library with crate-type = [\"cdylib\"]");

    let (_name, component) = components.remove(0);
    Ok(component)
}

/// Builds `packages` of the Cargo project in `folder`, and returns each library's name and component.
/// An empty list selects the project's default packages. Cargo's progress and errors go to stderr.
pub fn build(folder: &Path, packages: &[&str], target_directory: &Path) -> Result<Vec<(String, Vec<u8>)>> {
    let mut cargo = RustToolchain::find()?.cargo_build(path_remapping_flags(folder));
    cargo.args(["--release", "--message-format=json-render-diagnostics"]);
    cargo.arg("--target-dir").arg(std::path::absolute(target_directory)?);
    for package in packages {
        cargo.args(["--package", package]);
    }
    let output = cargo.current_dir(folder).stderr(Stdio::inherit()).output().context("can't run cargo")?;
    ensure!(output.status.success(), "cargo couldn't build {}", folder.display());

    let mut components = Vec::new();
    for message in serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>() {
        let message = message?;
        let Some(artifacts) = message["filenames"].as_array() else { continue };
        for file in artifacts.iter().filter_map(|file| file.as_str()) {
            if file.ends_with(".wasm") {
                let name = message["target"]["name"].as_str().unwrap_or_default().replace('_', "-");
                components.push((name, component::wrap(std::fs::read(file)?)?));
            }
        }
    }
    ensure!(!components.is_empty(), "no package in {} has crate-type = [\"cdylib\"]", folder.display());
    Ok(components)
}

/// Returns compiler flags that keep the paths of this machine's Cargo registry and Rust toolchain out of the source
/// file names in panic messages.
fn path_remapping_flags(folder: &Path) -> Vec<String> {
    // Before the first fetch, the registry's folder might not exist yet.
    capture_output(Command::new("cargo").arg("fetch").current_dir(folder));

    let mut flags = Vec::new();
    // The compiler names the standard library's files by their local paths if their source is installed.
    if let Some(sysroot) = capture_output(Command::new("rustc").args(["--print", "sysroot"]).current_dir(folder)) {
        flags.push(format!("--remap-path-prefix={sysroot}/lib/rustlib/src/rust=rust"));
    }

    let Some(cargo_home) = cargo_home() else { return flags };
    let Ok(registries) = cargo_home.join("registry/src").read_dir() else { return flags };
    for registry in registries.flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry.path().display()));
    }
    flags.sort();
    flags
}

fn cargo_home() -> Option<PathBuf> {
    match std::env::var_os("CARGO_HOME") {
        Some(folder) => Some(folder.into()),
        None => Some(std::env::home_dir()?.join(".cargo")),
    }
}
