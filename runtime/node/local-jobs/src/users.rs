//! Looks up users' names, without waiting for a slow directory service.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::unistd::{Uid, User};

use crate::background::BackgroundAnswer;
use crate::job::checked_name;

/// How long an id without a name isn't looked up again. NSS gives the same answer when its server is down.
const RETRY_TIME: Duration = Duration::from_secs(600);
/// The most lookups that may be waiting for an answer.
const MAX_WAITING_LOOKUPS: usize = 4;
/// The number of users above which the known names are forgotten.
const MAX_KNOWN_USERS: usize = 10_000;

/// The names of the users that have had jobs.
#[derive(Debug)]
pub(crate) struct UserNames {
    /// The `passwd` of a relocated root, which is asked before NSS.
    passwd: Option<PathBuf>,
    names: HashMap<u32, BackgroundAnswer<Option<String>>>,
}

impl UserNames {
    pub(crate) fn new(root: &Path) -> Self {
        let passwd = if root == Path::new("/") { None } else { Some(root.join("etc/passwd")) };
        Self { passwd, names: HashMap::new() }
    }

    /// Returns the user's name, or the id as text if it has none. `None` means that the lookup hasn't ended.
    pub(crate) fn name_of(&mut self, uid: u32, now: Instant) -> Option<String> {
        if let Some(Some(name)) = self.names.get_mut(&uid).and_then(BackgroundAnswer::latest) {
            return Some(name.clone());
        }
        if self.names.len() > MAX_KNOWN_USERS {
            self.names.retain(|_, name| name.is_waiting());
        }

        let mut waiting_lookups = 0;
        for name in self.names.values_mut() {
            name.latest();
            waiting_lookups += usize::from(name.is_waiting());
        }
        let name = self.names.entry(uid).or_default();
        if waiting_lookups < MAX_WAITING_LOOKUPS {
            let passwd = self.passwd.clone();
            name.renew(now, RETRY_TIME, move || look_up(passwd.as_deref(), uid));
        }
        Some(name.latest()?.clone().unwrap_or_else(|| uid.to_string()))
    }
}

fn look_up(passwd: Option<&Path>, uid: u32) -> Option<String> {
    if let Some(path) = passwd {
        for line in String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).lines() {
            if let [name, _, id, ..] = line.split(':').collect::<Vec<_>>()[..]
                && id.parse() == Ok(uid)
            {
                return checked_name(name);
            }
        }
    }
    checked_name(&User::from_uid(Uid::from_raw(uid)).ok()??.name)
}
