//! Guests in Go.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::{GuestProject, component, tools, wit};

const LEAST_MINOR_VERSION: u32 = 25;

pub(crate) fn check_toolchain() -> Result<()> {
    let version = tools::ask(Command::new("go").args(["env", "GOVERSION"]));
    let minor = version.as_deref().and_then(|version| {
        version.strip_prefix("go1.")?.split(|c: char| !c.is_ascii_digit()).next()?.parse::<u32>().ok()
    });
    // From 1.21 on, Go fetches the toolchain that go.mod asks for.
    ensure!(
        minor >= Some(21),
        "there is no Go 1.{LEAST_MINOR_VERSION} or later. Install it with\n    \
         curl -L https://go.dev/dl/go1.{LEAST_MINOR_VERSION}.0.linux-amd64.tar.gz | tar -xzC /usr/local && export PATH=/usr/local/go/bin:$PATH"
    );
    Ok(())
}

pub(crate) fn generate_bindings(project: &GuestProject) -> Result<()> {
    let options = wit_bindgen_go::Opts {
        pkg_name: Some("ccrt/bindings".into()),
        format: wit_bindgen_go::Format::False,
        ..Default::default()
    };
    wit::generate(project, options.build(), &project.support().join("sdk/bindings"))
}

pub(crate) fn build(project: &GuestProject) -> Result<Vec<u8>> {
    let mut go = Command::new("go");
    go.args([
        "build",
        "-mod=mod",
        "-buildmode=c-shared",
        "-buildvcs=false",
        "-trimpath",
        "-ldflags=-checklinkname=0",
        "-o",
        ".ccrt/core.wasm",
        ".",
    ]);
    tools::run(
        "Compiling",
        go.env("GOOS", "wasip1").env("GOARCH", "wasm").env("GOWORK", "off").current_dir(&project.folder),
    )?;
    component::wrap_as_kind(project, std::fs::read(project.support().join("core.wasm"))?)
}
