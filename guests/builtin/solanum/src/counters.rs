//! The sources `disk-stats` and `network`, which report each device's counts since the previous round.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event. A round is one call of a source.

use std::collections::BTreeMap;

use ccrt_guest::files;
use ccrt_settings::{JsonSetting, SettingKeys};

use crate::event::{EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};
use crate::text::saturating_i64;

const SECTOR_BYTES: u64 = 512;

/// The format of a kernel file that has a line of counters for each device.
struct CounterFileFormat {
    path: &'static str,
    /// The start of each event's service, which the column's name completes.
    service_prefix: &'static str,
    /// The key of the attribute that names the device.
    device_attribute: &'static str,
    /// The function that splits a line into the device's name and the text of its counters.
    split_line: fn(&str) -> Option<(&str, &str)>,
    columns: &'static [CounterColumn],
}

/// The description of one column of counters in a kernel file: its name, and when it is reported.
struct CounterColumn {
    name: &'static str,
    /// True if the column is reported only if the configuration key `detailed` is set.
    is_detail: bool,
}

impl CounterColumn {
    const fn basic(name: &'static str) -> Self {
        Self { name, is_detail: false }
    }

    const fn detail(name: &'static str) -> Self {
        Self { name, is_detail: true }
    }

    /// Returns the metric for two successive readings, or `None` if the counter was reset.
    fn metric(&self, previous: u64, current: u64) -> Option<u64> {
        match self.name {
            // This column is the number of requests in flight, not a counter.
            "io active" => Some(current),
            "read bytes" | "write bytes" => Some(current.checked_sub(previous)?.saturating_mul(SECTOR_BYTES)),
            _ => current.checked_sub(previous),
        }
    }
}

const DISK_STATS_FORMAT: CounterFileFormat = CounterFileFormat {
    path: "/proc/diskstats",
    service_prefix: "disk stats",
    device_attribute: "device",
    // The line starts with the major and the minor number of the device.
    split_line: |line| line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').split_once(' '),
    columns: &[
        CounterColumn::detail("read completed"),
        CounterColumn::detail("read merged"),
        CounterColumn::basic("read bytes"),
        CounterColumn::basic("read time"),
        CounterColumn::detail("write completed"),
        CounterColumn::detail("write merged"),
        CounterColumn::basic("write bytes"),
        CounterColumn::basic("write time"),
        CounterColumn::basic("io active"),
        CounterColumn::basic("io time"),
        CounterColumn::basic("io weighted-time"),
    ],
};

const NETWORK_FORMAT: CounterFileFormat = CounterFileFormat {
    path: "/proc/net/dev",
    service_prefix: "net io",
    device_attribute: "interface",
    split_line: |line| line.trim_start().rsplit_once(':'),
    columns: &[
        CounterColumn::basic("rx-bytes"),
        CounterColumn::basic("rx-packets"),
        CounterColumn::detail("rx-errs"),
        CounterColumn::detail("rx-drop"),
        CounterColumn::detail("rx-fifo"),
        CounterColumn::detail("rx-frame"),
        CounterColumn::detail("rx-compressed"),
        CounterColumn::detail("rx-multicast"),
        CounterColumn::basic("tx-bytes"),
        CounterColumn::basic("tx-packets"),
        CounterColumn::detail("tx-errs"),
        CounterColumn::detail("tx-drop"),
        CounterColumn::detail("tx-fifo"),
        CounterColumn::detail("tx-colls"),
        CounterColumn::detail("tx-carrier"),
        CounterColumn::detail("tx-compressed"),
    ],
};

/// The choice of the devices that a source reports.
enum CounterDeviceFilter {
    /// The whole disks `sda` to `sdz` and `xvda` to `xvdz`.
    UsualDisks,
    /// The devices in `chosen`, or all if that list is empty, except for those in `ignored`.
    Listed { chosen: Vec<String>, ignored: Vec<String> },
}

impl CounterDeviceFilter {
    fn accepts(&self, device: &str) -> bool {
        match self {
            Self::UsualDisks => {
                matches!(device.as_bytes(), [b's', b'd', b'a'..=b'z'] | [b'x', b'v', b'd', b'a'..=b'z'])
            }
            Self::Listed { chosen, ignored } => {
                let is_chosen = chosen.is_empty() || chosen.iter().any(|name| name == device);
                is_chosen && !ignored.iter().any(|name| name == device)
            }
        }
    }
}

/// The source `disk-stats` or `network`, which reports how much each device's kernel counters have grown.
struct DeviceCountersSource {
    format: CounterFileFormat,
    /// True if all columns are reported, rather than only the basic ones.
    detailed: bool,
    filter: CounterDeviceFilter,
    /// Each device's counters in the previous round, or `None` before the first round.
    previous: Option<BTreeMap<String, Vec<u64>>>,
}

pub(crate) fn configure_disk_stats(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let chosen = keys.optional("devices", JsonSetting::scalar_texts)?.unwrap_or_default();
    let filter = if chosen.is_empty() {
        CounterDeviceFilter::UsualDisks
    } else {
        CounterDeviceFilter::Listed { chosen, ignored: Vec::new() }
    };
    let detailed = keys.flag("detailed")?;
    Ok(Box::new(DeviceCountersSource { format: DISK_STATS_FORMAT, detailed, filter, previous: None }))
}

pub(crate) fn configure_network(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let chosen = keys.optional("interfaces", JsonSetting::scalar_texts)?.unwrap_or_default();
    let ignored = keys.optional("ignore", JsonSetting::scalar_texts)?.unwrap_or_else(|| vec!["lo".into()]);
    let filter = CounterDeviceFilter::Listed { chosen, ignored };
    let detailed = keys.flag("detailed")?;
    Ok(Box::new(DeviceCountersSource { format: NETWORK_FORMAT, detailed, filter, previous: None }))
}

impl SolanumSource for DeviceCountersSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let current = self.parse(&files::read_text(self.format.path)?);
        match &self.previous {
            None => events.results.mark_baseline(),
            Some(previous) => {
                for (device, current_counts) in &current {
                    if let Some(previous_counts) = previous.get(device) {
                        self.report_device(device, previous_counts, current_counts, events);
                    }
                }
            }
        }
        self.previous = Some(current);
        Ok(())
    }
}

impl DeviceCountersSource {
    /// Returns the counters of each device in `text` that the filter accepts.
    fn parse(&self, text: &str) -> BTreeMap<String, Vec<u64>> {
        let mut devices = BTreeMap::new();
        for (device, counters) in text.lines().filter_map(self.format.split_line) {
            if self.filter.accepts(device) {
                let counts = counters.split_ascii_whitespace().map_while(|count| count.parse().ok()).collect();
                devices.insert(device.to_owned(), counts);
            }
        }
        devices
    }

    /// Writes an event for each wanted column of one device.
    fn report_device(&self, device: &str, previous: &[u64], current: &[u64], events: &mut EventWriter<'_>) {
        for ((column, &previous), &current) in self.format.columns.iter().zip(previous).zip(current) {
            if column.is_detail && !self.detailed {
                continue;
            }
            if let Some(metric) = column.metric(previous, current) {
                let service = format!("{} {}", self.format.service_prefix, column.name);
                let event = SolanumEvent::new(service, saturating_i64(metric));
                events.push(event.with_attribute(self.format.device_attribute, device));
            }
        }
    }
}
