//! Takes over the whole terminal, and draws each frame over the previous one.

use std::io::{self, Write};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::{PrintStyledContent, StyledContent};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{execute, queue};

/// A handle for drawing on the whole terminal, which it keeps in raw mode and on the alternate screen. Dropping this
/// value restores the terminal.
pub(crate) struct FullScreenTerminal(());

impl FullScreenTerminal {
    pub(crate) fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        // The value exists before the next step, so that a failure of that step ends raw mode too.
        let screen = Self(());
        execute!(io::stdout(), EnterAlternateScreen, Hide, terminal::DisableLineWrap)?;
        Ok(screen)
    }

    /// Replaces the screen's content by as much of `lines` as fits.
    pub(crate) fn draw(&self, lines: &[StyledContent<&str>]) -> io::Result<()> {
        let (width, height) = terminal::size()?;
        let mut frame = Vec::new();
        for row in 0..height {
            queue!(frame, MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            if let Some(line) = lines.get(usize::from(row)) {
                // A line may quote another host's error text, which mustn't send escape sequences to the terminal.
                let text: String = line.content().chars().filter(|c| !c.is_control()).take(width.into()).collect();
                queue!(frame, PrintStyledContent(line.style().apply(text)))?;
            }
        }
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}

impl Drop for FullScreenTerminal {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), terminal::EnableLineWrap, Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
