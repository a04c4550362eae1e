//! Builds guests (WebAssembly modules that the runtime runs) that are written in C.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::commands::{WASI_LIBC, capture_output, find_llvm_tool, run_step};
use crate::layout::ProjectLayout;
use crate::{component, wit};

pub(crate) const DEBIAN_PACKAGES: [&str; 4] = ["clang-22", "lld-22", "wasi-libc", "libclang-rt-22-dev-wasm32"];

/// Returns a Clang command that targets WASI. The compiler is the WASI SDK's if `WASI_SDK_PATH` is
/// set, and otherwise the system's.
pub fn c_compiler() -> Result<Command> {
    if let Some(sdk) = std::env::var_os("WASI_SDK_PATH") {
        let mut clang = Command::new(Path::new(&sdk).join("bin/clang"));
        clang.arg("--target=wasm32-wasip1");
        return Ok(clang);
    }

    if let Some(program) = find_llvm_tool("clang")
        && has_wasm_builtins(&program)
        && Path::new(WASI_LIBC).is_dir()
        && find_llvm_tool("wasm-ld").is_some()
    {
        return Ok(system_clang(&program));
    }

    bail!(
        "there is no Clang for WebAssembly. On Debian 12, run\n    apt-get install {}\n\
         Elsewhere, unpack the WASI SDK and set WASI_SDK_PATH",
        DEBIAN_PACKAGES.join(" ")
    )
}

/// Returns a command for the system's Clang that uses the system's C library for WASI.
fn system_clang(program: &Path) -> Command {
    let mut clang = Command::new(program);
    clang.args(["--target=wasm32-wasi", "--sysroot=/usr", "-Wno-deprecated"]);
    clang
}

/// Returns whether this Clang's runtime library for WebAssembly is installed.
fn has_wasm_builtins(program: &Path) -> bool {
    let library = capture_output(system_clang(program).arg("-print-libgcc-file-name"));
    library.is_some_and(|file| Path::new(&file).exists())
}

/// Writes the C bindings of the WIT to `.ccrt/bindings`.
pub(crate) fn generate_bindings(project: &ProjectLayout) -> Result<()> {
    let options = wit_bindgen_c::Opts { no_object_file: true, rename_world: Some("wit".into()), ..Default::default() };
    wit::generate_bindings(project, options.build(), &project.generated_folder().join("bindings"))
}

/// Compiles the author's sources with the SDK and the bindings, and returns the component.
pub(crate) fn build(project: &ProjectLayout) -> Result<Vec<u8>> {
    let mut clang = c_compiler()?;
    clang.current_dir(&project.folder);
    clang.args(["-std=gnu17", "-O2", "-Wall", "-Wextra", "-Wno-unused-parameter"]);
    clang.args(["-mexec-model=reactor", "-Wl,--strip-debug"]);
    // With the stack first in memory, a stack overflow traps instead of overwriting data.
    clang.arg("-Wl,--stack-first,-z,stack-size=1048576");
    clang.args(["-I.ccrt/sdk", "-isystem.ccrt/bindings", "-o", ".ccrt/core.wasm"]);
    for subfolder in [".", ".ccrt/sdk", ".ccrt/bindings"] {
        clang.args(source_files(project, subfolder)?);
    }
    run_step("Compiling", &mut clang)?;

    let core_module = std::fs::read(project.generated_folder().join("core.wasm"))?;
    component::wrap_for_project(project, core_module)
}

/// Returns the `.c` files in a folder of the project, sorted and relative to the project.
fn source_files(project: &ProjectLayout, subfolder: &str) -> Result<Vec<PathBuf>> {
    let mut sources = Vec::new();
    for entry in project.folder.join(subfolder).read_dir()?.flatten() {
        let path = Path::new(subfolder).join(entry.file_name());
        if path.extension().is_some_and(|extension| extension == "c") {
            sources.push(path);
        }
    }
    sources.sort();
    Ok(sources)
}
