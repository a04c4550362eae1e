//! What an operator or a fleet does to a slot. Each change is checked, stored and only then seen.

use std::sync::atomic::Ordering;
use std::sync::{MutexGuard, Weak};

use ccrt_auth::{PublicKey, Signed};
use ccrt_sandbox::{Aggregator, Collector, Kind, Module, Processor, Settings};
use ccrt_system::{lock, now_in_seconds};
use serde::{Deserialize, Serialize};

use super::{Need, Slot};
use crate::record::Record;
use crate::shadow::without_effects;
use crate::{Entry, MAX_MODULE_BYTES, Refusal, Rejection, Release, digest_of};

/// What comes with a module's code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Upload {
    /// The SHA-256 of the code, in hexadecimal.
    pub digest: String,
    /// Without one, the next.
    pub version: Option<u64>,
    /// JSON that replaces the configured `config`.
    pub settings: Option<String>,
    /// Of the [`Release`] that all this describes.
    pub signature: Option<Signed>,
    /// Whether it is to run on a copy of the traffic, with no effect.
    pub shadow: bool,
}

impl Slot {
    /// Checks an upload, and makes it the active version or the shadow.
    pub fn push(&self, upload: Upload, code: &[u8], trusted_keys: &[PublicKey], by: &str) -> Result<(), Refusal> {
        let (_alone, record) = self.begin()?;
        let Upload { digest, version, settings, signature, shadow } = upload;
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
            return Err(Refusal::Conflict(format!("version {version} isn't later than version {highest}")));
        }
        let module = self.admit(&release, code, shadow)?;
        let entry = Entry { release: release.clone(), by: by.into(), time: now_in_seconds() };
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
    pub fn promote(&self, by: &str) -> Result<(), Refusal> {
        let (_alone, record) = self.begin()?;
        let entry = record.shadow.filter(|_| self.contents().shadow.is_some());
        let entry = entry.ok_or_else(|| Refusal::Conflict("there is no shadow to promote".into()))?;
        self.commit(Vec::new(), |record| record.activate(entry.clone(), self.probation_end()))?;
        tracing::info!("module {}: {by} promoted {}", self.name(), entry.release);
        Ok(())
    }

    /// Returns to the version before the active one.
    pub fn roll_back(&self, by: &str) -> Result<(), Refusal> {
        let (_alone, record) = self.begin()?;
        let release = record.active().ok_or_else(|| Refusal::Conflict("there is no upload to roll back".into()))?;
        self.commit(Vec::new(), |record| {
            record.history.pop_if(|last| last.release == *release);
            record.probation_until = None;
        })?;
        tracing::info!("module {}: {by} rolled back {release}", self.name());
        Ok(())
    }

    /// Forgets the shadow, and unless `only_shadow` all other uploads too.
    pub fn remove(&self, only_shadow: bool, by: &str) -> Result<(), Refusal> {
        let (_alone, mut removed) = self.begin()?;
        removed.history.retain(|_| !only_shadow);
        if removed.releases().next().is_none() {
            return Err(Refusal::Conflict(format!(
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
    ) -> Result<(), Refusal> {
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
            let code = fetch(release).map_err(Refusal::Unavailable)?;
            match check_code(release, &code).and_then(|()| self.admit(release, &code, is_shadow)) {
                Ok(module) => modules.push((release.digest.clone(), module)),
                Err(Refusal::Invalid(reason)) => {
                    tracing::error!("module {}: refused {release} of {by}: {reason}", self.name());
                    rejection = Some(Rejection { release: release.clone(), reason });
                    return Ok(false);
                }
                Err(other) => return Err(other),
            }
            Ok(true)
        };
        let takes_active = is_fit(&active, false)?;
        let takes_shadow = is_fit(&shadow, true)?;
        let entry = |release| Entry { release, by: by.into(), time: now_in_seconds() };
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

    fn begin(&self) -> Result<(MutexGuard<'_, ()>, Record), Refusal> {
        let alone = lock(&self.changing);
        let contents = self.contents();
        contents
            .unreadable
            .clone()
            .map_or(Ok((alone, contents.record.clone())), |reason| Err(Refusal::Unavailable(reason)))
    }

    fn probation_end(&self) -> i64 {
        now_in_seconds().saturating_add_unsigned(self.options.probation.as_secs())
    }

    /// Compiles the code, starts it as each seat would but on a copy of its state, and stores it.
    fn admit(&self, release: &Release, code: &[u8], is_shadow: bool) -> Result<Module, Refusal> {
        let needs: Vec<_> = self.contents().needs.iter().filter_map(Weak::upgrade).collect();
        if needs.is_empty() {
            return Err(Refusal::Invalid("the configuration gives this module no place in the pipeline".into()));
        } else if is_shadow && needs.iter().all(|need| need.0 != Kind::Processor) {
            return Err(Refusal::Invalid("only a processor can run as a shadow".into()));
        }
        let config = self.config_of(release).map_err(Refusal::Invalid)?;
        let module = self.compile(code).map_err(Refusal::Invalid)?;
        for Need(kind, state) in needs.iter().map(AsRef::as_ref) {
            let mut settings = Settings { config: config.clone(), ..self.settings().clone() };
            settings.world.state = Some(state.copy());
            let module = module.clone();
            let settings = if is_shadow { without_effects(settings) } else { settings };
            let started = match kind {
                Kind::Processor => Processor::start(module, settings).map(drop),
                Kind::Aggregator => Aggregator::start(module, settings).map(drop),
                Kind::Collector => Collector::start(module, settings).map(drop),
            };
            started.map_err(|problem| Refusal::Invalid(problem.to_string()))?;
        }
        self.store.write_code(&release.digest, code).map_err(unstorable)?;
        Ok(module)
    }

    fn commit(&self, modules: Vec<(String, Module)>, change: impl FnOnce(&mut Record)) -> Result<(), Refusal> {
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

fn unstorable(error: std::io::Error) -> Refusal {
    Refusal::Unavailable(format!("can't store it: {error}"))
}

fn check_code(release: &Release, code: &[u8]) -> Result<(), Refusal> {
    if code.len() > MAX_MODULE_BYTES {
        return Err(Refusal::Invalid(format!("it is larger than {}", ccrt_config::ByteSize(MAX_MODULE_BYTES))));
    } else if digest_of(code) != release.digest {
        return Err(Refusal::Invalid(
            "its code doesn't have the digest that came with it, so it is cut or damaged".into(),
        ));
    }
    Ok(())
}

fn check_signature(release: &Release, signature: Option<&Signed>, keys: &[PublicKey]) -> Result<(), Refusal> {
    let unsigned = || Refusal::Untrusted("it isn't signed, and this agent has trusted keys".into());
    let signed: Release =
        signature.ok_or_else(unsigned)?.verify(keys).map_err(|error| Refusal::Untrusted(error.to_string()))?;
    if signed == *release {
        return Ok(());
    }
    let settings = if signed.settings == release.settings { "" } else { ", with other settings" };
    Err(Refusal::Untrusted(format!("the signature is for {} {signed}{settings}", signed.name)))
}
