//! The source `test`: random events.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::words::up_to;
use crate::{Configured, Outcome, Source};

const MAX_COUNT: u32 = 10_000;

struct Test {
    count: RangeInclusive<u32>,
    random: fastrand::Rng,
}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    let least = keys.optional("min-count", up_to(MAX_COUNT))?.unwrap_or(1);
    let most = keys.optional("max-count", up_to(MAX_COUNT))?.unwrap_or(1);
    Ok(Box::new(Test {
        count: least..=most.max(least),
        random: fastrand::Rng::with_seed(RandomState::new().hash_one(())),
    }))
}

impl Source for Test {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        for _ in 0..self.random.u32(self.count.clone()) {
            let service = ["test foo", "test bar", "test baz"][self.random.usize(..3)];
            let description = ["A", "B", "C"][self.random.usize(..3)];
            events.push(Event::new(service, 100.0 * self.random.f64()).describe(description));
        }
        Ok(())
    }
}
