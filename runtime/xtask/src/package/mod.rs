//! `cargo xtask package`: a .deb, an .rpm and a tarball with the same files.

mod contents;
mod nfpm;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};
use ccrt_devkit::GuestLanguage;

use crate::{cargo, licences, root, run, setup, target};

const USAGE: &str = "usage: cargo xtask package [--slim] [--binary FILE] [--out DIR]
  --slim         build ccrt-slim, for nodes: without the server, the store and the Slurm adapter
  --binary FILE  pack this binary, and build none
  --out DIR      instead of target/packages";

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What goes into the packages.
struct Build {
    binary: PathBuf,
    is_slim: bool,
    /// The licences of other people's code in the binary.
    notices: String,
}

impl Build {
    fn name(&self) -> &'static str {
        if self.is_slim { "ccrt-slim" } else { "ccrt" }
    }
}

pub(crate) fn package(mut arguments: &[String]) -> Result<()> {
    let mut is_slim = false;
    let mut binary = None;
    let mut out = target().join("packages");
    while !arguments.is_empty() {
        match arguments {
            [flag, rest @ ..] if flag == "--slim" => (is_slim, arguments) = (true, rest),
            [flag, file, rest @ ..] if flag == "--binary" => (binary, arguments) = (Some(file.into()), rest),
            [flag, folder, rest @ ..] if flag == "--out" => (out, arguments) = (std::path::absolute(folder)?, rest),
            _ => bail!(USAGE),
        }
    }
    setup::install(&[GuestLanguage::Python])?;
    licences::audit()?;
    let features: &[&str] = if is_slim { &["--no-default-features"] } else { &[] };
    let binary = binary.map_or_else(|| compile(features), Ok)?;
    let build = Build { binary, is_slim, notices: licences::notices(features)? };

    let stage = out.join(format!(".{}", build.name()));
    if stage.exists() {
        fs::remove_dir_all(&stage)?;
    }
    tarball(&build, &stage, &out)?;
    nfpm::pack(&build, &stage, &out)?;
    Ok(fs::remove_dir_all(stage)?)
}

fn compile(features: &[&str]) -> Result<PathBuf> {
    run(cargo(&root()).args(["build", "--release", "--locked"]).args(features))?;
    Ok(target().join("release/runtime"))
}

/// Its units are for a copy in `/usr/local`. The binary works anywhere.
fn tarball(build: &Build, stage: &Path, out: &Path) -> Result<()> {
    let name = format!("{}-{VERSION}-{}-linux", build.name(), std::env::consts::ARCH);
    let file = out.join(format!("{name}.tar.gz"));
    contents::lay_out(build, "/usr/local", &stage.join(&name))?;
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--mode=go=u-w"]);
    run(tar.arg("--file").arg(&file).arg("--directory").arg(stage).arg(&name))?;
    println!("created package: {}", file.display());
    Ok(())
}
