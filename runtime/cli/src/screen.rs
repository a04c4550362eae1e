//! The whole terminal, as lines that are drawn over each other.

use std::io::{self, Write};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::{PrintStyledContent, StyledContent};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{execute, queue};

/// Gives the terminal back as it was when it is dropped.
pub(crate) struct Screen(());

impl Screen {
    pub(crate) fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self(());
        execute!(io::stdout(), EnterAlternateScreen, Hide, terminal::DisableLineWrap)?;
        Ok(screen)
    }

    /// Shows as much of `lines` as fits.
    pub(crate) fn show<'a>(&self, lines: impl Iterator<Item = StyledContent<&'a str>>) -> io::Result<()> {
        let (width, height) = terminal::size()?;
        let mut frame = Vec::new();
        let mut lines = lines.fuse();
        for row in 0..height {
            queue!(frame, MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            if let Some(line) = lines.next() {
                // A failure may quote a peer, which mustn't steer the terminal.
                let text: String = line.content().chars().filter(|c| !c.is_control()).take(width.into()).collect();
                queue!(frame, PrintStyledContent(line.style().apply(text)))?;
            }
        }
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), terminal::EnableLineWrap, Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
