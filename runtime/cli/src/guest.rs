//! Implements `runtime guest`, which makes, builds and inspects guests.
//!
//! A guest is a WebAssembly module that the agent runs. Its tiers are the ways in which it can process a series.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use ccrt_config::ByteSize;
use ccrt_devkit::{GUEST_KINDS, GuestLanguage, GuestProject};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{Module, ModuleDescription};

use crate::outcome::CommandOutcome;
use crate::process_context::process_context;
use crate::text_io::print;

/// The subcommands of `runtime guest`.
#[derive(clap::Subcommand)]
pub(crate) enum GuestCommand {
    /// Make a working guest, with cases in DIR/cases
    New {
        /// A folder that is new or empty
        dir: PathBuf,
        /// rust, c, go, python or js
        #[arg(long)]
        lang: GuestLanguage,
        /// What the guest is for
        #[arg(long, default_value = GUEST_KINDS[0], value_parser = GUEST_KINDS)]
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

pub(crate) fn guest(command: &GuestCommand) -> Result<CommandOutcome> {
    match command {
        GuestCommand::New { dir, lang, kind } => create_project(dir, *lang, kind),
        GuestCommand::Build { dir } => build_project(dir),
        GuestCommand::Inspect { module } => {
            print(&format_description(load_module(module)?.description()))?;
            Ok(CommandOutcome::Success)
        }
    }
}

/// Writes a new guest's files to `folder`, and tells the user the next steps.
fn create_project(folder: &Path, language: GuestLanguage, kind: &str) -> Result<CommandOutcome> {
    GuestProject::create(folder, language, kind)?;
    let source = folder.join(language.main_file());
    let dir = folder.display();
    eprintln!(
        "Edit {}, and then run\n    runtime guest build {dir}\n    runtime test-guest {dir}/guest.wasm --cases {dir}/cases",
        source.display()
    );
    Ok(CommandOutcome::Success)
}

/// Builds the guest in `folder`. A missing toolchain is an error, whereas a failed build is an outcome.
fn build_project(folder: &Path) -> Result<CommandOutcome> {
    let project = GuestProject::open(folder)?;
    project.language().check_toolchain()?;
    match project.build() {
        Ok(component) => {
            let size = ByteSize(component.metadata()?.len() as usize);
            eprintln!("Wrote {} ({size})", folder.join("guest.wasm").display());
            Ok(CommandOutcome::Success)
        }
        Err(error) => {
            tracing::error!("{error:#}");
            Ok(CommandOutcome::Failure)
        }
    }
}

/// Loads a component from a file, as the agent would.
pub(crate) fn load_module(path: &Path) -> Result<Module> {
    ModuleRegistry::new(process_context(None)).load(path).map_err(|message| anyhow!(message))
}

/// Returns the text that `runtime guest inspect` prints.
fn format_description(description: &ModuleDescription) -> String {
    let ModuleDescription { kinds, tiers, imports, version, size, digest } = description;
    let kinds: Vec<_> = kinds.iter().map(ToString::to_string).collect();
    let rows = [
        ("kind", kinds.join(", ")),
        ("tiers", if tiers.is_empty() { "none".into() } else { tiers.join(", ") }),
        ("interface", format!("ccrt:guest@{version}")),
        ("size", format!("{size} bytes")),
        ("digest", format!("sha256:{digest}")),
        ("imports", imports.join("\n           ")),
    ];
    rows.map(|(label, value)| format!("{label:<11}{value}\n")).concat()
}
