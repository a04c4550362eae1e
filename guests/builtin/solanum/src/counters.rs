//! The sources `disk-stats` and `network`: each device's counts since the previous round.

use std::collections::BTreeMap;

use ccrt_guest::files;
use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::words::{names, signed};
use crate::{Configured, Outcome, Source};

/// A file with a line of counts for each device.
struct Layout {
    path: &'static str,
    service: &'static str,
    attribute: &'static str,
    /// Splits a line into the device and its counts.
    split: fn(&str) -> Option<(&str, &str)>,
    /// Each column's name, and whether it is reported only in detail.
    columns: &'static [(&'static str, bool)],
}

const DISKS: Layout = Layout {
    path: "/proc/diskstats",
    service: "disk stats",
    attribute: "device",
    split: |line| line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').split_once(' '),
    columns: &[
        ("read completed", true),
        ("read merged", true),
        ("read bytes", false),
        ("read time", false),
        ("write completed", true),
        ("write merged", true),
        ("write bytes", false),
        ("write time", false),
        ("io active", false),
        ("io time", false),
        ("io weighted-time", false),
    ],
};

const NETWORK: Layout = Layout {
    path: "/proc/net/dev",
    service: "net io",
    attribute: "interface",
    split: |line| line.trim_start().rsplit_once(':'),
    columns: &[
        ("rx-bytes", false),
        ("rx-packets", false),
        ("rx-errs", true),
        ("rx-drop", true),
        ("rx-fifo", true),
        ("rx-frame", true),
        ("rx-compressed", true),
        ("rx-multicast", true),
        ("tx-bytes", false),
        ("tx-packets", false),
        ("tx-errs", true),
        ("tx-drop", true),
        ("tx-fifo", true),
        ("tx-colls", true),
        ("tx-carrier", true),
        ("tx-compressed", true),
    ],
};

const SECTOR_BYTES: u64 = 512;

struct Counters {
    layout: Layout,
    detailed: bool,
    is_wanted: Box<dyn Fn(&str) -> bool>,
    previous: Option<BTreeMap<String, Vec<u64>>>,
}

pub(crate) fn disks(keys: &mut Keys<'_>) -> Configured {
    let devices = names(keys, "devices")?.unwrap_or_default();
    let is_usual = |name: &str| matches!(name.as_bytes(), [b's', b'd', b'a'..=b'z'] | [b'x', b'v', b'd', b'a'..=b'z']);
    let is_wanted =
        Box::new(
            move |name: &str| {
                if devices.is_empty() { is_usual(name) } else { devices.iter().any(|device| device == name) }
            },
        );
    Ok(Box::new(Counters { layout: DISKS, detailed: keys.flag("detailed")?, is_wanted, previous: None }))
}

pub(crate) fn network(keys: &mut Keys<'_>) -> Configured {
    let chosen = names(keys, "interfaces")?.unwrap_or_default();
    let ignored = names(keys, "ignore")?.unwrap_or_else(|| vec!["lo".into()]);
    let is_wanted = Box::new(move |name: &str| {
        let is_in = |list: &[String]| list.iter().any(|listed| listed == name);
        (chosen.is_empty() || is_in(&chosen)) && !is_in(&ignored)
    });
    Ok(Box::new(Counters { layout: NETWORK, detailed: keys.flag("detailed")?, is_wanted, previous: None }))
}

impl Source for Counters {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let Layout { path, service, attribute, split, columns } = self.layout;
        let text = files::read_text(path)?;
        let devices = text.lines().filter_map(split).filter(|(device, _)| (self.is_wanted)(device));
        let counts =
            |line: &str| line.split_ascii_whitespace().map_while(|count| count.parse().ok()).collect::<Vec<u64>>();
        let current: BTreeMap<_, _> = devices.map(|(device, line)| (device.to_owned(), counts(line))).collect();
        if self.previous.is_none() {
            events.results.mark_baseline();
        }
        for (device, now) in &current {
            let before = self.previous.as_ref().and_then(|previous| previous.get(device)).into_iter().flatten();
            for ((&(name, _), now), before) in
                columns.iter().zip(now).zip(before).filter(|column| self.detailed || !column.0.0.1)
            {
                // A count that went down was reset.
                let metric = match name {
                    "io active" => Some(*now),
                    "read bytes" | "write bytes" => {
                        now.checked_sub(*before).map(|sectors| sectors.saturating_mul(SECTOR_BYTES))
                    }
                    _ => now.checked_sub(*before),
                };
                metric.inspect(|&metric| {
                    events.push(Event::new(format!("{service} {name}"), signed(metric)).with(attribute, device))
                });
            }
        }
        self.previous = Some(current);
        Ok(())
    }
}
