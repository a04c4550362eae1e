//! A guest (a WebAssembly module) that takes its time, to test that it delays only its own messages. It is a processor
//! and an aggregator at once.
//!
//! It pauses for each message called `pause`. As an aggregator it does that at the end of the interval, and it also
//! pauses when it is asked about a series called `pause_in_select`.

use std::collections::BTreeMap;
use std::time::Duration;

use ccrt_guest::http::{self, Request};
use ccrt_guest::{
    Aggregator, Config, Guest, Interval, Message, Messages, Outcome, Problem, Results, Sample, Series, state,
};

/// The guest that pauses. It is deserialized from its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct SlowGuest {
    /// The length of a pause in milliseconds.
    sleep_ms: u64,
    /// A pause also waits for the answer to a GET of this URL.
    url: Option<String>,
    /// If set, the processor adds the tag `by` with this value, and counts each host's messages in two further fields:
    /// `in_memory` since this instance has started, and `in_state` in its saved state.
    label: Option<String>,
    #[serde(skip)]
    messages_by_host: BTreeMap<String, i64>,
    /// The number of samples in the interval in progress.
    #[serde(skip)]
    samples: i64,
    /// True if the interval in progress has had a sample called `pause`.
    #[serde(skip)]
    pauses_at_end: bool,
}

impl SlowGuest {
    fn pause(&self) {
        std::thread::sleep(Duration::from_millis(self.sleep_ms));
        if let Some(url) = &self.url {
            assert!(http::send(&Request::get(url)).is_ok());
        }
    }
}

impl Guest for SlowGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Messages for SlowGuest {
    fn message(&mut self, message: Message) -> Outcome {
        if message.name == "pause" {
            self.pause();
        }
        let Some(label) = &self.label else { return Outcome::Keep };

        let host = message.tag("hostname").unwrap_or_default();
        let in_state = state::get(host).unwrap_or_default().try_into().map_or(0, i64::from_le_bytes) + 1;
        if let Err(reason) = state::set(host, &in_state.to_le_bytes()) {
            return Outcome::Failed(reason);
        }
        let in_memory = self.messages_by_host.entry(host.to_owned()).or_default();
        *in_memory += 1;
        let counted = message.with_field("in_memory", *in_memory).with_field("in_state", in_state);
        Outcome::Replace(vec![counted.with_tag("by", label.as_str())])
    }
}

impl Aggregator for SlowGuest {
    /// True if the series is called `pause`.
    type State = bool;

    fn select(&mut self, series: &Series) -> Option<bool> {
        if series.name == "pause_in_select" {
            self.pause();
        }
        Some(series.name == "pause")
    }

    fn observe(&mut self, is_pause: &mut bool, _: Sample) {
        self.samples += 1;
        self.pauses_at_end |= *is_pause;
    }

    /// Gives the number of samples, if there were any, under the name `label`.
    fn finish(&mut self, interval: Interval, results: &mut Results) {
        if std::mem::take(&mut self.pauses_at_end) {
            self.pause();
        }
        let samples = std::mem::take(&mut self.samples);
        if samples > 0 {
            results.push(Message::metric(self.label.as_deref().unwrap_or("samples"), samples, interval.start));
        }
    }
}

ccrt_guest::export!(SlowGuest: Messages + Aggregator);
