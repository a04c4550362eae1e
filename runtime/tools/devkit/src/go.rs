//! Builds guests (WebAssembly modules that the runtime runs) that are written in Go.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::commands::{capture_output, run_step};
use crate::layout::ProjectLayout;
use crate::{component, wit};

/// The oldest Go 1.x that compiles a guest.
const REQUIRED_MINOR_VERSION: u32 = 25;

/// The oldest Go 1.x that fetches the toolchain that `go.mod` asks for, and is therefore good enough.
const SELF_UPDATING_MINOR_VERSION: u32 = 21;

/// Fails with installation advice unless a suitable Go is installed.
pub(crate) fn check_toolchain() -> Result<()> {
    ensure!(
        installed_minor_version().is_some_and(|minor| minor >= SELF_UPDATING_MINOR_VERSION),
        "there is no Go 1.{REQUIRED_MINOR_VERSION} or later. Install it with\n    \
         curl -L https://go.dev/dl/go1.{REQUIRED_MINOR_VERSION}.0.linux-amd64.tar.gz | tar -xzC /usr/local \
         && export PATH=/usr/local/go/bin:$PATH"
    );
    Ok(())
}

/// Returns 25 for `go1.25.3`, or `None` if no Go is installed.
fn installed_minor_version() -> Option<u32> {
    let version = capture_output(Command::new("go").args(["env", "GOVERSION"]))?;
    let digits = version.strip_prefix("go1.")?.split(|c: char| !c.is_ascii_digit()).next()?;
    digits.parse().ok()
}

/// Writes the Go bindings of the WIT to `.ccrt/sdk/bindings`.
pub(crate) fn generate_bindings(project: &ProjectLayout) -> Result<()> {
    let options = wit_bindgen_go::Opts {
        pkg_name: Some("ccrt/bindings".into()),
        format: wit_bindgen_go::Format::False,
        ..Default::default()
    };
    wit::generate_bindings(project, options.build(), &project.generated_folder().join("sdk/bindings"))
}

/// Compiles the project, and returns the component.
pub(crate) fn build(project: &ProjectLayout) -> Result<Vec<u8>> {
    let mut go = Command::new("go");
    go.current_dir(&project.folder);
    go.env("GOOS", "wasip1").env("GOARCH", "wasm").env("GOWORK", "off");
    go.args(["build", "-mod=mod", "-buildmode=c-shared", "-buildvcs=false", "-trimpath"]);
    go.args(["-ldflags=-checklinkname=0", "-o", ".ccrt/core.wasm", "."]);
    run_step("Compiling", &mut go)?;

    let core_module = std::fs::read(project.generated_folder().join("core.wasm"))?;
    component::wrap_for_project(project, core_module)
}
