//! `runtime manual` and `runtime completions`, both made from this build's own command line.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::{Verdict, print};

/// The sections of `runtime(1)` that the command line doesn't give.
const CLOSING_SECTIONS: &str = include_str!("manual.roff");

#[derive(clap::Args)]
pub(crate) struct ManualOptions {
    /// Where to write them, such as ~/.local/share/man/man1
    folder: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct CompletionOptions {
    /// The shell that is to read them
    shell: Shell,
}

pub(crate) fn manual(ManualOptions { folder }: &ManualOptions) -> Result<Verdict> {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    std::fs::create_dir_all(folder)
        .and_then(|()| write_pages(&command, CLOSING_SECTIONS, folder))
        .with_context(|| format!("can't write to {}", folder.display()))?;
    Ok(Verdict::Success)
}

fn write_pages(command: &Command, closing: &str, folder: &Path) -> std::io::Result<()> {
    let page = clap_mangen::Man::new(command.clone()).source(concat!("ccrt ", env!("CARGO_PKG_VERSION")));
    let mut file = std::fs::File::create(folder.join(page.get_filename()))?;
    page.render(&mut file)?;
    file.write_all(closing.as_bytes())?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, ".SH SEE ALSO\n.BR runtime (1)\n", folder))
}

pub(crate) fn completions(options: &CompletionOptions) -> Result<Verdict> {
    // The generators would offer the commands of our child processes too.
    let all = Arguments::command();
    let mut shown = Command::new("runtime")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments().cloned())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut shown, "runtime", &mut script);
    print(&String::from_utf8_lossy(&script)).map(|()| Verdict::Success)
}
