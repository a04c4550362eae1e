//! Guests in C.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::{GuestProject, component, tools, wit};

pub(crate) const DEBIAN_PACKAGES: [&str; 4] = ["clang-22", "lld-22", "wasi-libc", "libclang-rt-22-dev-wasm32"];

/// Clang, set up for WASI: the WASI SDK's if `WASI_SDK_PATH` names one, or else the system's.
pub fn compiler() -> Result<Command> {
    if let Some(sdk) = std::env::var_os("WASI_SDK_PATH") {
        let mut clang = Command::new(Path::new(&sdk).join("bin/clang"));
        clang.arg("--target=wasm32-wasip1");
        return Ok(clang);
    }
    let clang = |program: &PathBuf| {
        let mut clang = Command::new(program);
        clang.args(["--target=wasm32-wasi", "--sysroot=/usr", "-Wno-deprecated"]);
        clang
    };
    let has_builtins = |program: &PathBuf| {
        tools::ask(clang(program).arg("-print-libgcc-file-name")).is_some_and(|file| Path::new(&file).exists())
    };
    match tools::find_llvm_tool("clang").filter(has_builtins) {
        Some(program) if Path::new(tools::WASI_LIBC).is_dir() && tools::find_llvm_tool("wasm-ld").is_some() => {
            Ok(clang(&program))
        }
        _ => bail!(
            "there is no Clang for WebAssembly. On Debian 12, run\n    apt-get install {}\nElsewhere, unpack the WASI SDK and set WASI_SDK_PATH",
            DEBIAN_PACKAGES.join(" ")
        ),
    }
}

pub(crate) fn generate_bindings(project: &GuestProject) -> Result<()> {
    let options = wit_bindgen_c::Opts { no_object_file: true, rename_world: Some("wit".into()), ..Default::default() };
    wit::generate(project, options.build(), &project.support().join("bindings"))
}

pub(crate) fn build(project: &GuestProject) -> Result<Vec<u8>> {
    let mut clang = compiler()?;
    clang.args([
        "-std=gnu17",
        "-O2",
        "-Wall",
        "-Wextra",
        "-Wno-unused-parameter",
        "-mexec-model=reactor",
        "-Wl,--strip-debug",
    ]);
    // With the stack first, overflowing it traps rather than overwrites data.
    clang.args([
        "-Wl,--stack-first,-z,stack-size=1048576",
        "-I.ccrt/sdk",
        "-isystem.ccrt/bindings",
        "-o",
        ".ccrt/core.wasm",
    ]);
    for folder in [".", ".ccrt/sdk", ".ccrt/bindings"] {
        let names =
            project.folder.join(folder).read_dir()?.flatten().map(|entry| Path::new(folder).join(entry.file_name()));
        let mut sources: Vec<_> = names.filter(|path| path.extension().is_some_and(|ending| ending == "c")).collect();
        sources.sort();
        clang.args(sources);
    }
    tools::run("Compiling", clang.current_dir(&project.folder))?;
    component::wrap_as_kind(project, std::fs::read(project.support().join("core.wasm"))?)
}
