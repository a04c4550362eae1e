//! What an operator or a fleet does to a slot. Each change is checked, stored and only then seen.

use std::sync::atomic::Ordering;
use std::sync::{MutexGuard, Weak};

use ccrt_api::{MAX_MODULE_BYTES, RejectedRelease, Release, ReleaseRecord, UploadMetadata, digest_of};
use ccrt_auth::{PublicKey, Signed};
use ccrt_sandbox::{GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, Module};
use ccrt_system::{lock, now_in_seconds};

use super::{Deployment, Requirement};
use crate::DeploymentError;
use crate::record::Record;
use crate::shadow::without_effects;

impl Deployment {
    /// Checks an upload, and makes it the active version or the shadow.
    pub fn push(
        &self,
        upload: UploadMetadata,
        code: &[u8],
        trusted_keys: &[PublicKey],
        by: &str,
    ) -> Result<(), DeploymentError> {
        let (_alone, record) = self.begin()?;
        let UploadMetadata { digest, version, settings, signature, shadow } = upload;
        let version = version.unwrap_or(record.highest_version.saturating_add(1));
        let release = Release { name: self.name().into(), version, digest, settings };
        check_code(&release, code)?;
        if !trusted_keys.is_empty() {
            check_signature(&release, signature.as_ref(), trusted_keys)?;
        }
        let is_shadow = record.shadow.as_ref().is_some_and(|entry| entry.release == release);
        if if shadow { is_shadow } else { record.active() == Some(&release) } {
            return Ok(());
        } else if version <= record.highest_version && !is_shadow {
            let highest = record.highest_version;
            return Err(DeploymentError::Conflict(format!("version {version} isn't later than version {highest}")));
        }
        let module = self.admit(&release, code, shadow)?;
        let entry = ReleaseRecord { release: release.clone(), by: by.into(), time: now_in_seconds() };
        self.commit(vec![(release.digest.clone(), module)], |record| {
            if shadow {
                (record.shadow, record.highest_version) = (Some(entry), version.max(record.highest_version));
            } else {
                record.activate(entry, self.probation_end());
            }
        })?;
        tracing::info!("module {}: {by} pushed {release}{}", self.name(), if shadow { " as a shadow" } else { "" });
        Ok(())
    }

    /// Makes the shadow the active version.
    pub fn promote(&self, by: &str) -> Result<(), DeploymentError> {
        let (_alone, record) = self.begin()?;
        let entry = record.shadow.filter(|_| self.contents().shadow.is_some());
        let entry = entry.ok_or_else(|| DeploymentError::Conflict("there is no shadow to promote".into()))?;
        self.commit(Vec::new(), |record| record.activate(entry.clone(), self.probation_end()))?;
        tracing::info!("module {}: {by} promoted {}", self.name(), entry.release);
        Ok(())
    }

    /// Returns to the version before the active one.
    pub fn roll_back(&self, by: &str) -> Result<(), DeploymentError> {
        let (_alone, record) = self.begin()?;
        let release =
            record.active().ok_or_else(|| DeploymentError::Conflict("there is no upload to roll back".into()))?;
        self.commit(Vec::new(), |record| {
            record.history.pop_if(|last| last.release == *release);
            record.probation_until = None;
        })?;
        tracing::info!("module {}: {by} rolled back {release}", self.name());
        Ok(())
    }

    /// Forgets the shadow, and unless `only_shadow` all other uploads too.
    pub fn remove(&self, only_shadow: bool, by: &str) -> Result<(), DeploymentError> {
        let (_alone, mut removed) = self.begin()?;
        removed.history.retain(|_| !only_shadow);
        if removed.releases().next().is_none() {
            return Err(DeploymentError::Conflict(format!(
                "there is no {} to remove",
                if only_shadow { "shadow" } else { "upload" }
            )));
        }
        self.commit(Vec::new(), |record| {
            record.shadow = None;
            if !only_shadow {
                (record.history, record.probation_until, record.rejected) = Default::default();
            }
        })?;
        for release in removed.releases() {
            tracing::info!("module {}: {by} removed {release}", self.name());
        }
        Ok(())
    }

    /// Carries out the fleet's order number `order`, whose signature holds: run these releases, or
    /// none. One that doesn't pass the checks is rejected. Only a failure to `fetch` code or to
    /// store it leaves the order open.
    pub fn obey(
        &self,
        order: u64,
        [active, shadow]: [Option<Release>; 2],
        fetch: impl Fn(&Release) -> Result<Vec<u8>, String>,
        by: &str,
    ) -> Result<(), DeploymentError> {
        let (_alone, record) = self.begin()?;
        if order <= record.order {
            return Ok(());
        }
        let mut modules = Vec::new();
        let mut rejection = None;
        let mut is_fit = |release: &Option<Release>, is_shadow| {
            let Some(release) = release else { return Ok(true) };
            if let Some(known) = record.rejected.as_ref().filter(|known| known.release == *release) {
                rejection = Some(known.clone());
                return Ok(false);
            } else if record.releases().any(|known| known == release)
                && self.contents().loaded.contains_key(&release.digest)
            {
                return Ok(true);
            }
            let code = fetch(release).map_err(DeploymentError::Unavailable)?;
            match check_code(release, &code).and_then(|()| self.admit(release, &code, is_shadow)) {
                Ok(module) => modules.push((release.digest.clone(), module)),
                Err(DeploymentError::Invalid(reason)) => {
                    tracing::error!("module {}: refused {release} of {by}: {reason}", self.name());
                    rejection = Some(RejectedRelease { release: release.clone(), reason });
                    return Ok(false);
                }
                Err(other) => return Err(other),
            }
            Ok(true)
        };
        let takes_active = is_fit(&active, false)?;
        let takes_shadow = is_fit(&shadow, true)?;
        let entry = |release| ReleaseRecord { release, by: by.into(), time: now_in_seconds() };
        self.commit(modules, |record| {
            let known = record.history.iter().position(|known| Some(&known.release) == active.as_ref());
            match (active.clone(), known) {
                _ if !takes_active || record.active() == active.as_ref() => {}
                (Some(release), None) => record.activate(entry(release), self.probation_end()),
                _ => {
                    record.history.truncate(known.map_or(0, |index| index + 1));
                    record.probation_until = None;
                }
            }
            record.shadow = shadow.clone().filter(|_| takes_shadow).map(entry);
            (record.order, record.rejected) = (order, rejection.or(record.rejected.take()));
        })?;
        let describe = |release: Option<&Release>| release.map_or("none".into(), Release::to_string);
        let Record { history, shadow, .. } = &self.contents().record;
        let [active, shadow] =
            [history.last(), shadow.as_ref()].map(|entry| describe(entry.map(|entry| &entry.release)));
        tracing::info!(
            "module {}: after the order of {by}, its upload is {active}, and its shadow {shadow}",
            self.name()
        );
        Ok(())
    }

    fn begin(&self) -> Result<(MutexGuard<'_, ()>, Record), DeploymentError> {
        let alone = lock(&self.changing);
        let contents = self.contents();
        contents
            .unreadable
            .clone()
            .map_or(Ok((alone, contents.record.clone())), |reason| Err(DeploymentError::Unavailable(reason)))
    }

    fn probation_end(&self) -> i64 {
        now_in_seconds().saturating_add_unsigned(self.options.probation.as_secs())
    }

    /// Compiles the code, starts it as each seat would but on a copy of its state, and stores it.
    fn admit(&self, release: &Release, code: &[u8], is_shadow: bool) -> Result<Module, DeploymentError> {
        let needs: Vec<_> = self.contents().needs.iter().filter_map(Weak::upgrade).collect();
        if needs.is_empty() {
            return Err(DeploymentError::Invalid(
                "the configuration gives this module no place in the pipeline".into(),
            ));
        } else if is_shadow && needs.iter().all(|need| need.0 != GuestKind::Processor) {
            return Err(DeploymentError::Invalid("only a processor can run as a shadow".into()));
        }
        let config = self.config_of(release).map_err(DeploymentError::Invalid)?;
        let module = self.compile(code).map_err(DeploymentError::Invalid)?;
        for Requirement(kind, state) in needs.iter().map(AsRef::as_ref) {
            let mut settings = GuestSettings { config: config.clone(), ..self.settings().clone() };
            settings.world.state = Some(state.copy());
            let module = module.clone();
            let settings = if is_shadow { without_effects(settings) } else { settings };
            let started = match kind {
                GuestKind::Processor => GuestProcessor::start(module, settings).map(drop),
                GuestKind::Aggregator => GuestAggregator::start(module, settings).map(drop),
                GuestKind::Collector => GuestCollector::start(module, settings).map(drop),
            };
            started.map_err(|problem| DeploymentError::Invalid(problem.to_string()))?;
        }
        self.store.write_code(&release.digest, code).map_err(unstorable)?;
        Ok(module)
    }

    fn commit(&self, modules: Vec<(String, Module)>, change: impl FnOnce(&mut Record)) -> Result<(), DeploymentError> {
        let mut contents = self.contents();
        let mut record = contents.record.clone();
        change(&mut record);
        self.store.write_record(&record).map_err(unstorable)?;
        self.store.prune(&record);
        contents.loaded.extend(modules);
        contents.loaded.retain(|digest, _| record.releases().any(|release| release.digest == *digest));
        if contents.record.active() != record.active() {
            contents.strikes = 0;
        }
        contents.record = record;
        self.pass_over_what_is_missing(&mut contents);
        self.update_shadow(&mut contents);
        self.revision.fetch_add(1, Ordering::Release);
        Ok(())
    }
}

fn unstorable(error: std::io::Error) -> DeploymentError {
    DeploymentError::Unavailable(format!("can't store it: {error}"))
}

fn check_code(release: &Release, code: &[u8]) -> Result<(), DeploymentError> {
    if code.len() > MAX_MODULE_BYTES {
        return Err(DeploymentError::Invalid(format!("it is larger than {}", ccrt_config::ByteSize(MAX_MODULE_BYTES))));
    } else if digest_of(code) != release.digest {
        return Err(DeploymentError::Invalid(
            "its code doesn't have the digest that came with it, so it is cut or damaged".into(),
        ));
    }
    Ok(())
}

fn check_signature(release: &Release, signature: Option<&Signed>, keys: &[PublicKey]) -> Result<(), DeploymentError> {
    let unsigned = || DeploymentError::Untrusted("it isn't signed, and this agent has trusted keys".into());
    let signed: Release =
        signature.ok_or_else(unsigned)?.verify(keys).map_err(|error| DeploymentError::Untrusted(error.to_string()))?;
    if signed == *release {
        return Ok(());
    }
    let settings = if signed.settings == release.settings { "" } else { ", with other settings" };
    Err(DeploymentError::Untrusted(format!("the signature is for {} {signed}{settings}", signed.name)))
}
