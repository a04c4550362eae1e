//! The source `test`, which makes up random events.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event. A round is one call of a source.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use ccrt_settings::SettingKeys;

use crate::event::{EventWriter, SolanumEvent};
use crate::settings::read_whole_number;
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};

const MAX_EVENTS_PER_ROUND: u32 = 10_000;
const SERVICES: [&str; 3] = ["test foo", "test bar", "test baz"];
const DESCRIPTIONS: [&str; 3] = ["A", "B", "C"];

/// The source `test`, which reports random values so that an operator can try out a setup.
struct RandomEventSource {
    events_per_round: RangeInclusive<u32>,
    random: fastrand::Rng,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let min = keys.optional("min-count", |setting| read_whole_number(setting, MAX_EVENTS_PER_ROUND))?.unwrap_or(1);
    let max = keys.optional("max-count", |setting| read_whole_number(setting, MAX_EVENTS_PER_ROUND))?.unwrap_or(1);
    // The standard library seeds its hasher with random bytes from the host.
    let seed = RandomState::new().hash_one(());
    Ok(Box::new(RandomEventSource { events_per_round: min..=max.max(min), random: fastrand::Rng::with_seed(seed) }))
}

impl SolanumSource for RandomEventSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let count = self.random.u32(self.events_per_round.clone());
        for _ in 0..count {
            let service = SERVICES[self.random.usize(..SERVICES.len())];
            let description = DESCRIPTIONS[self.random.usize(..DESCRIPTIONS.len())];
            events.push(SolanumEvent::new(service, 100.0 * self.random.f64()).with_description(description));
        }
        Ok(())
    }
}
