//! `runtime guest`.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use ccrt_config::ByteSize;
use ccrt_devkit::{GuestLanguage, GuestProject, KINDS};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{Module, ModuleDescription};

use crate::Verdict;
use crate::surroundings::surroundings;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a working guest, with cases in DIR/cases
    New {
        /// A folder that is new or empty
        dir: PathBuf,
        /// rust, c, go, python or js
        #[arg(long)]
        lang: GuestLanguage,
        /// What the guest is for
        #[arg(long, default_value = KINDS[0], value_parser = KINDS)]
        kind: String,
    },
    /// Write DIR/guest.wasm
    Build {
        /// A folder that `guest new` made
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Show a module's kind, tiers, imports, interface version, size and digest
    Inspect {
        /// The component
        module: PathBuf,
    },
}

pub(crate) fn guest(command: &Command) -> Result<Verdict> {
    match command {
        Command::New { dir, lang, kind } => {
            GuestProject::create(dir, *lang, kind)?;
            let source = dir.join(lang.main_file());
            let dir = dir.display();
            eprintln!(
                "Edit {}, and then run\n    runtime guest build {dir}\n    runtime test-guest {dir}/guest.wasm --cases {dir}/cases",
                source.display()
            );
        }
        Command::Build { dir } => {
            let project = GuestProject::open(dir)?;
            project.language().check_toolchain()?;
            match project.build() {
                Ok(path) => eprintln!(
                    "Wrote {} ({})",
                    dir.join("guest.wasm").display(),
                    ByteSize(path.metadata()?.len() as usize)
                ),
                Err(error) => {
                    tracing::error!("{error:#}");
                    return Ok(Verdict::Flawed);
                }
            }
        }
        Command::Inspect { module } => crate::print(&describe(load(module)?.description()))?,
    }
    Ok(Verdict::Success)
}

pub(crate) fn load(path: &Path) -> Result<Module> {
    ModuleRegistry::new(surroundings(None)).load(path).map_err(|message| anyhow!(message))
}

fn describe(ModuleDescription { kinds, tiers, imports, version, size, digest }: &ModuleDescription) -> String {
    let lines = [
        ("kind", kinds.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")),
        ("tiers", if tiers.is_empty() { "none".into() } else { tiers.join(", ") }),
        ("interface", format!("ccrt:guest@{version}")),
        ("size", format!("{size} bytes")),
        ("digest", format!("sha256:{digest}")),
        ("imports", imports.join("\n           ")),
    ];
    lines.map(|(key, value)| format!("{key:<11}{value}\n")).concat()
}
