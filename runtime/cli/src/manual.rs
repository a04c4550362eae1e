//! Implements `runtime manual` and `runtime completions`, from this build's own command line.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use crate::outcome::CommandOutcome;
use crate::text_io::print;

/// The sections at the end of `runtime(1)`, which the command line doesn't give.
const MAIN_PAGE_ENDING: &str = include_str!("manual.roff");

/// The section at the end of each subcommand's page.
const SUBCOMMAND_PAGE_ENDING: &str = ".SH SEE ALSO\n.BR runtime (1)\n";

/// The arguments of `runtime manual`.
#[derive(clap::Args)]
pub(crate) struct ManualArgs {
    /// Where to write them, such as ~/.local/share/man/man1
    folder: PathBuf,
}

/// The arguments of `runtime completions`.
#[derive(clap::Args)]
pub(crate) struct CompletionsArgs {
    /// The shell that is to read them
    shell: Shell,
}

/// Writes a manual page for `program` and for each of its subcommands.
pub(crate) fn manual(args: &ManualArgs, program: Command) -> Result<CommandOutcome> {
    let mut program = program.disable_help_subcommand(true);
    program.build();

    let cannot_write = || format!("can't write to {}", args.folder.display());
    fs::create_dir_all(&args.folder).with_context(cannot_write)?;
    write_pages(&program, MAIN_PAGE_ENDING, &args.folder).with_context(cannot_write)?;
    Ok(CommandOutcome::Success)
}

/// Writes the page of `command`, which closes with `ending`, and then the pages of its subcommands.
fn write_pages(command: &Command, ending: &str, folder: &Path) -> io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).source(concat!("ccrt ", env!("CARGO_PKG_VERSION")));
    let mut file = File::create(folder.join(page.get_filename()))?;
    page.render(&mut file)?;
    file.write_all(ending.as_bytes())?;

    for subcommand in visible_subcommands(command) {
        write_pages(subcommand, SUBCOMMAND_PAGE_ENDING, folder)?;
    }
    Ok(())
}

/// Prints the script that completes the command line of `program` in a shell.
pub(crate) fn completions(args: &CompletionsArgs, program: &Command) -> Result<CommandOutcome> {
    // clap's generators would offer the hidden subcommands too, so they get a copy without those.
    let mut visible = Command::new("runtime")
        .version(env!("CARGO_PKG_VERSION"))
        .args(program.get_arguments().cloned())
        .subcommands(visible_subcommands(program).cloned());

    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut visible, "runtime", &mut script);
    print(&String::from_utf8_lossy(&script))?;
    Ok(CommandOutcome::Success)
}

fn visible_subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set())
}
