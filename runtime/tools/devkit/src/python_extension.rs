//! Compiles the part of the Python SDK that is written in C.
//!
//! Only the repository's developers do that. Authors get the result with the SDK, and componentize-py links it into
//! their component.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use wit_bindgen_core::wit_parser::Resolve;
use wit_component::StringEncoding;

use crate::c::c_compiler;
use crate::commands::{capture_output, run_step};
use crate::wit;

/// The world of the host's functions that the extension calls itself.
const EXTENSION_WORLD: &str = "world python-extension {\n    import registry;\n}\n";

/// Returns the shared library that the C files in `sources` make. `work_folder` is for temporary files.
pub fn build_python_extension(sources: &Path, work_folder: &Path) -> Result<Vec<u8>> {
    let _ = fs::remove_dir_all(work_folder);
    let headers = work_folder.join("include");
    copy_python_headers(&headers)?;
    fs::copy(sources.join("pyconfig.h"), headers.join("pyconfig.h"))?;

    let mut files = Vec::new();
    for entry in sources.read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "c") {
            files.push(path);
        }
    }
    files.sort();

    let output = work_folder.join("extension.so");
    let mut clang = c_compiler()?;
    clang.args(["-std=gnu17", "-O2", "-flto", "-DNDEBUG", "-Werror", "-Wall", "-Wextra", "-Wshadow"]);
    clang.args(["-Wno-unused-parameter", "-fPIC", "-fvisibility=hidden", "-shared"]);
    // componentize-py supplies the C library and the interpreter.
    clang.args(["-nostdlib", "-Wl,--no-entry,--experimental-pic,--unresolved-symbols=import-dynamic,--strip-debug"]);
    clang.arg("-isystem").arg(headers).args(files).arg("-o").arg(&output);
    run_step("Compiling the Python extension", &mut clang)?;

    let mut library = fs::read(output)?;
    describe_imports(&mut library, &work_folder.join("wit"))?;
    Ok(library)
}

/// Copies the headers of the installed Python, which must have version 3.11 or later.
fn copy_python_headers(destination: &Path) -> Result<()> {
    let script = "import shutil, sys, sysconfig; shutil.copytree(sysconfig.get_path('include'), sys.argv[1])";
    capture_output(Command::new("python3").args(["-c", script]).arg(destination))
        .context("there are no headers of Python. On Debian, run\n    apt-get install python3-dev")?;
    Ok(())
}

/// Adds the WIT of the library's imports to it, without which it can't be linked into a component.
fn describe_imports(library: &mut Vec<u8>, wit_folder: &Path) -> Result<()> {
    wit::write_package(wit_folder)?;
    fs::write(wit_folder.join("python-extension.wit"), EXTENSION_WORLD)?;

    let mut resolve = Resolve::default();
    let (package, _) = resolve.push_dir(wit_folder)?;
    let world = resolve.select_world(&[package], Some("python-extension"))?;
    wit_component::embed_component_metadata(library, &resolve, world, StringEncoding::UTF8)
}
