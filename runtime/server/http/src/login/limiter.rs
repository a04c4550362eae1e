//! Limits failed logins.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use ccrt_system::lock;
use hyper::StatusCode;

use crate::call::{Outcome, Refusal};

pub(super) const WINDOW: Duration = Duration::from_secs(15 * 60);

/// For one name from one address. Others can't lock a user out from elsewhere.
const FAILURES_FOR_A_NAME: u32 = 5;
const FAILURES_FOR_AN_ADDRESS: u32 = 100;

const MAX_COUNTERS: usize = 200_000;

/// An address, and a name or else all names.
type Key = (Option<IpAddr>, Option<String>);

/// Each has the start of its window, and the failures since.
#[derive(Default)]
pub(super) struct Limiter(Mutex<HashMap<Key, (Instant, u32)>>);

impl Limiter {
    /// An attempt counts from its start, so that many at once get no further.
    pub(super) fn attempt<T>(
        &self,
        address: Option<IpAddr>,
        name: &str,
        work: impl FnOnce() -> Outcome<T>,
    ) -> Outcome<T> {
        // One site has a whole /64.
        let address = address.map(|address| match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        });
        let of_name = ((address, Some(format!("{:.255}", name.to_lowercase()))), FAILURES_FOR_A_NAME);
        let keys = if name.is_empty() {
            vec![((address, Some(String::new())), FAILURES_FOR_AN_ADDRESS)]
        } else {
            vec![of_name, ((address, None), FAILURES_FOR_AN_ADDRESS)]
        };
        let mut counters = lock(&self.0);
        if counters.len() >= MAX_COUNTERS {
            counters.retain(|_, counter| counter.0.elapsed() < WINDOW);
        }
        let is_used_up = |(key, limit): &(Key, u32)| {
            counters.get(key).is_some_and(|counter| counter.1 >= *limit && counter.0.elapsed() < WINDOW)
        };
        if counters.len() >= MAX_COUNTERS || keys.iter().any(is_used_up) {
            return Err(Refusal(
                StatusCode::TOO_MANY_REQUESTS,
                "Too many logins have failed. Try again in 15 minutes.".into(),
            ));
        }
        for (key, _) in &keys {
            let counter = counters
                .get(key)
                .filter(|counter| counter.0.elapsed() < WINDOW)
                .map_or((Instant::now(), 0), |counter| *counter);
            counters.insert(key.clone(), (counter.0, counter.1 + 1));
        }
        drop(counters);

        let outcome = work();
        if !matches!(outcome, Err(Refusal(StatusCode::UNAUTHORIZED, _))) {
            let mut counters = lock(&self.0);
            for (key, _) in keys {
                let left =
                    counters.remove(&key).map(|(start, count)| (start, count - 1)).filter(|counter| counter.1 > 0);
                counters.extend(left.map(|counter| (key, counter)));
            }
        }
        outcome
    }
}
