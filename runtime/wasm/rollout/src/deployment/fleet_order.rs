//! Makes a deployment match a fleet's order, which gives the whole wanted state rather than one change.
//!
//! A *deployment* holds the versions of one WebAssembly module. An *order* is a signed, numbered message that tells a
//! fleet (a group of agents) which releases (uploaded versions) to run. A *shadow* is a candidate version that runs on
//! a copy of the traffic, with no effect.

use ccrt_api::{RejectedRelease, Release, ReleaseRecord};
use ccrt_sandbox::Module;
use ccrt_system::{lock, now_in_seconds};

use super::Deployment;
use super::changes::check_code;
use crate::error::DeploymentError;
use crate::record::DeploymentRecord;

/// The releases of one module that a fleet's order tells this node to run. [`Deployment::apply_order`] switches to
/// them.
pub struct OrderedReleases {
    /// The release to run. `None` means the configured module.
    pub active: Option<Release>,
    /// The release to run as a shadow. `None` means that no shadow runs.
    pub shadow: Option<Release>,
}

/// The outcome of fetching and checking one release of an order, which decides whether the node switches to that
/// release.
enum PreparedRelease {
    /// The deployment holds the release's code already.
    Known,
    /// The code has been fetched, tried and stored.
    New(Module),
    /// The release can't run on this node.
    Rejected(RejectedRelease),
}

impl Deployment {
    /// Carries out the order with the number `sequence`, whose signature the caller has checked. An order whose number
    /// isn't higher than the last one's is ignored.
    ///
    /// A release that can't run here is recorded as rejected, and the order still counts as carried out.
    /// Only a failure to `fetch` code or to store it is an error, after which the order can be tried again.
    pub fn apply_order(
        &self,
        sequence: u64,
        wanted: OrderedReleases,
        fetch: impl Fn(&Release) -> Result<Vec<u8>, String>,
        by: &str,
    ) -> Result<(), DeploymentError> {
        let (_change_guard, record) = self.begin_change()?;
        if sequence <= record.order {
            return Ok(());
        }

        let mut new_modules = Vec::new();
        let mut rejection = None;
        let mut is_usable = |release: &Option<Release>, as_shadow| -> Result<bool, DeploymentError> {
            let Some(release) = release else { return Ok(true) };
            match self.prepare(release, as_shadow, &record, &fetch, by)? {
                PreparedRelease::Known => {}
                PreparedRelease::New(module) => new_modules.push((release.digest.clone(), module)),
                PreparedRelease::Rejected(rejected) => {
                    rejection = Some(rejected);
                    return Ok(false);
                }
            }
            Ok(true)
        };
        // The second argument is `as_shadow`.
        let is_active_usable = is_usable(&wanted.active, false)?;
        let is_shadow_usable = is_usable(&wanted.shadow, true)?;

        let to_entry = |release| ReleaseRecord { release, by: by.into(), time: now_in_seconds() };
        self.commit(new_modules, |record| {
            if is_active_usable {
                self.make_active(record, wanted.active.map(to_entry));
            }
            record.shadow = if is_shadow_usable { wanted.shadow.map(to_entry) } else { None };
            record.order = sequence;
            if rejection.is_some() {
                record.rejected = rejection;
            }
        })?;

        let state = lock(&self.state);
        let describe = |release: Option<&Release>| release.map_or("none".into(), Release::to_string);
        tracing::info!(
            "module {}: after the order of {by}, its upload is {}, and its shadow {}",
            self.name(),
            describe(state.record.active()),
            describe(state.record.shadow_release())
        );
        Ok(())
    }

    /// Makes sure that the code of `release` is here and can run.
    fn prepare(
        &self,
        release: &Release,
        as_shadow: bool,
        record: &DeploymentRecord,
        fetch: impl Fn(&Release) -> Result<Vec<u8>, String>,
        by: &str,
    ) -> Result<PreparedRelease, DeploymentError> {
        if let Some(rejected) = &record.rejected
            && rejected.release == *release
        {
            return Ok(PreparedRelease::Rejected(rejected.clone()));
        }
        if record.releases().any(|known| known == release) && lock(&self.state).compiled.contains_key(&release.digest) {
            return Ok(PreparedRelease::Known);
        }

        let code = fetch(release).map_err(DeploymentError::Unavailable)?;
        match check_code(release, &code).and_then(|()| self.try_and_store(release, &code, as_shadow)) {
            Ok(module) => Ok(PreparedRelease::New(module)),
            Err(DeploymentError::Invalid(reason)) => {
                tracing::error!("module {}: refused {release} of {by}: {reason}", self.name());
                Ok(PreparedRelease::Rejected(RejectedRelease { release: release.clone(), reason }))
            }
            Err(other) => Err(other),
        }
    }

    /// Activates `wanted`, or with `None` the configured module. A return to an earlier release needs no probation.
    fn make_active(&self, record: &mut DeploymentRecord, wanted: Option<ReleaseRecord>) {
        if record.active() == wanted.as_ref().map(|entry| &entry.release) {
            return;
        }
        let Some(entry) = wanted else {
            record.history.clear();
            record.probation_until = None;
            return;
        };
        match record.history.iter().position(|earlier| earlier.release == entry.release) {
            Some(position) => {
                record.history.truncate(position + 1);
                record.probation_until = None;
            }
            None => record.activate(entry, self.probation_end()),
        }
    }
}
