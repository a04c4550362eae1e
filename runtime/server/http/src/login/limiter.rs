//! Limits the number of failed logins, to make guessing passwords slow.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use ccrt_system::lock;

use super::outcome::LoginError;

/// The time, from the first failure, for which failures are counted together.
pub(crate) const FAILURE_WINDOW: Duration = Duration::from_secs(15 * 60);

/// The limit for one user name from one address. Failures from elsewhere can't lock the user out.
const MAX_FAILURES_FOR_A_NAME: u32 = 5;

/// The limit for all user names from one address, and separately for its logins without a name.
const MAX_FAILURES_FOR_AN_ADDRESS: u32 = 100;

/// The most counters that are kept. While that many are in use, every login is refused.
const MAX_COUNTERS: usize = 200_000;

/// A rate limiter that refuses logins after too many recent failures from the same address.
#[derive(Default)]
pub(crate) struct LoginLimiter {
    counters: Mutex<HashMap<LoginCounterKey, LoginFailureCounter>>,
}

/// The key of a counter of failed logins: the address and the user names whose attempts it counts.
#[derive(Clone, PartialEq, Eq, Hash)]
struct LoginCounterKey {
    /// The client's address, cut to its /64 prefix for IPv6. `None` means that the address is unknown.
    address: Option<IpAddr>,
    names: CountedNames,
}

/// The user names whose failed logins one counter adds up. Each variant has a limit on failures per address.
#[derive(Clone, PartialEq, Eq, Hash)]
enum CountedNames {
    /// One name, in lower case and cut to 255 characters.
    One(String),
    /// Any name.
    All,
    /// No name, as in a login with a token or through OpenID Connect.
    Unnamed,
}

/// The count of failed logins for one key in one [`FAILURE_WINDOW`].
#[derive(Clone, Copy)]
struct LoginFailureCounter {
    window_start: Instant,
    /// The number of attempts that have failed or are still in progress.
    failures: u32,
}

impl LoginFailureCounter {
    fn is_current(&self) -> bool {
        self.window_start.elapsed() < FAILURE_WINDOW
    }
}

impl LoginCounterKey {
    /// Returns the keys of all counters that cover an attempt. An empty `username` means that it has none.
    fn for_attempt(address: Option<IpAddr>, username: &str) -> Vec<Self> {
        // An IPv6 client usually controls a whole /64, so its addresses share one counter.
        let address = match address {
            Some(IpAddr::V6(address)) => Some(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
            other => other,
        };
        if username.is_empty() {
            return vec![Self { address, names: CountedNames::Unnamed }];
        }
        let name = format!("{:.255}", username.to_lowercase());
        vec![Self { address, names: CountedNames::One(name) }, Self { address, names: CountedNames::All }]
    }

    fn max_failures(&self) -> u32 {
        match self.names {
            CountedNames::One(_) => MAX_FAILURES_FOR_A_NAME,
            CountedNames::All | CountedNames::Unnamed => MAX_FAILURES_FOR_AN_ADDRESS,
        }
    }
}

impl LoginLimiter {
    /// Runs `check_credentials`, unless too many attempts have failed for this address or user name.
    ///
    /// An attempt counts as failed while it runs, so that many attempts at once can't exceed the limit either.
    pub(crate) fn attempt<T>(
        &self,
        address: Option<IpAddr>,
        username: &str,
        check_credentials: impl FnOnce() -> Result<T, LoginError>,
    ) -> Result<T, LoginError> {
        let keys = LoginCounterKey::for_attempt(address, username);
        self.count_attempt(&keys)?;

        let outcome = check_credentials();
        if !matches!(outcome, Err(LoginError::Denied(_))) {
            self.uncount_attempt(&keys);
        }
        outcome
    }

    /// Adds one to each counter, unless one of them has reached its limit.
    fn count_attempt(&self, keys: &[LoginCounterKey]) -> Result<(), LoginError> {
        let mut counters = lock(&self.counters);
        if counters.len() >= MAX_COUNTERS {
            counters.retain(|_, counter| counter.is_current());
        }
        if counters.len() >= MAX_COUNTERS {
            return Err(LoginError::TooManyFailures);
        }
        for key in keys {
            if counters.get(key).is_some_and(|counter| counter.failures >= key.max_failures() && counter.is_current()) {
                return Err(LoginError::TooManyFailures);
            }
        }

        for key in keys {
            match counters.get_mut(key) {
                Some(counter) if counter.is_current() => counter.failures += 1,
                _ => {
                    counters.insert(key.clone(), LoginFailureCounter { window_start: Instant::now(), failures: 1 });
                }
            }
        }
        Ok(())
    }

    /// Takes back what [`count_attempt`](Self::count_attempt) has added, and removes the counters that reach zero.
    fn uncount_attempt(&self, keys: &[LoginCounterKey]) {
        let mut counters = lock(&self.counters);
        for key in keys {
            let Some(counter) = counters.get_mut(key) else { continue };
            counter.failures -= 1;
            if counter.failures == 0 {
                counters.remove(key);
            }
        }
    }
}
