//! `runtime top`: an agent's rates, drops, guests and spools.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use ccrt_api::{AdminClient, AgentStatus, PartKind, PartStatus};
use ccrt_config::ByteSize;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::Stylize;

use crate::columns::align;
use crate::screen::Screen;
use crate::{Verdict, print, remote};

const PERIOD: Duration = Duration::from_secs(1);

/// Rates are over this many periods, since a node's messages come in bursts.
const WINDOW: usize = 30;

const HEADINGS: [&str; 10] =
    ["KIND", "NAME", "MESSAGES", "PER SECOND", "DROPPED", "FAILED", "BUSY", "MEMORY", "SPOOLED", "STATE"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Print the table once, as when the output is no terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    remote: remote::Options,
}

pub(crate) fn top(options: &Options) -> Result<Verdict> {
    let client = options.remote.client()?;
    let first = client.status()?;
    if options.once || !std::io::stdout().is_terminal() {
        std::thread::sleep(PERIOD);
        print(&table(&first, &client.status()?))?;
    } else {
        watch(&Screen::enter()?, &client, first)?;
    }
    Ok(Verdict::Success)
}

fn watch(screen: &Screen, client: &AdminClient, first: AgentStatus) -> Result<()> {
    let mut history = VecDeque::from([first]);
    let mut trouble = None::<String>;
    let mut scroll = 0u16;
    loop {
        let table = history.front().zip(history.back()).map(|(then, now)| table(then, now)).unwrap_or_default();
        let title = trouble.as_deref().map_or("q quits, and the arrow keys scroll".dim(), Stylize::red);
        let rows = table.lines().skip(1 + usize::from(scroll));
        let rows = rows.map(|row| if row.ends_with("  ok") { row.stylize() } else { row.red() });
        screen.show([title, table.lines().next().unwrap_or_default().reverse()].into_iter().chain(rows))?;

        if !event::poll(PERIOD)? {
            trouble = client.status().map(|status| history.push_back(status)).err().map(|error| error.to_string());
            history.drain(..history.len().saturating_sub(WINDOW + 1));
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                KeyCode::Up => scroll = scroll.saturating_sub(1),
                KeyCode::Down if usize::from(scroll) + 2 < table.lines().count() => scroll += 1,
                _ => {}
            }
        }
    }
}

fn messages(part: &PartStatus) -> u64 {
    match part.kind {
        PartKind::Collector => part.count("messages"),
        PartKind::Router => part.count("collected") + part.count("received") + part.count("aggregated"),
        PartKind::Sink => part.count("delivered"),
        PartKind::Receiver | PartKind::Guest => part.count("received"),
    }
}

fn table(then: &AgentStatus, now: &AgentStatus) -> String {
    let nanoseconds = (now.time - then.time).max(1) as f64;
    let mut parts: Vec<_> = now.parts.iter().collect();
    parts.sort_by_key(|part| part.kind);
    let row = |part: &PartStatus| {
        let earlier = then.parts.iter().find(|other| (other.kind, &other.name) == (part.kind, &part.name));
        let rate = |count: &dyn Fn(&PartStatus) -> u64| {
            count(part).saturating_sub(earlier.map_or(0, count)) as f64 / nanoseconds
        };
        let shown =
            |key: &str, show: &dyn Fn(u64) -> String| part.counts.get(key).map_or("-".into(), |&count| show(count));
        let size = |bytes| ByteSize(bytes as usize).to_string();
        [
            part.kind.to_string(),
            part.name.clone(),
            messages(part).to_string(),
            format!("{:.1}", 1e9 * rate(&messages)),
            shown("dropped", &|count| count.to_string()),
            ["failed", "refused", "lost"].map(|key| part.count(key)).iter().sum::<u64>().to_string(),
            shown("time", &|_| format!("{:.1}%", 100.0 * rate(&|part| part.count("time")))),
            shown(if part.kind == PartKind::Sink { "queue_bytes" } else { "memory_bytes" }, &size),
            shown("spooled", &|count| format!("{count} ({})", size(part.count("spool_bytes")))),
            part.failure.clone().unwrap_or_else(|| "ok".into()),
        ]
    };
    align(&[HEADINGS.map(String::from)].into_iter().chain(parts.into_iter().map(row)).collect::<Vec<_>>())
}
