//! Applies an operator's changes to a deployment. Each is checked, then stored, and only then seen by the instances.
//!
//! A *deployment* holds the versions of one WebAssembly module, and an *instance* is one place where that module runs.
//! A *release* is an uploaded version. A *shadow* is a candidate version that runs on a copy of the traffic, with no
//! effect. The *record* is the stored list of releases. *Probation* is the time after an upload in which repeated
//! faults roll it back.

use std::sync::atomic::Ordering;
use std::sync::{MutexGuard, Weak};

use ccrt_api::{MAX_MODULE_BYTES, Release, ReleaseRecord, UploadMetadata, digest_of};
use ccrt_auth::{PublicKey, Signed};
use ccrt_config::ByteSize;
use ccrt_sandbox::{GuestKind, GuestSettings, Module};
use ccrt_system::{lock, now_in_seconds};

use super::Deployment;
use crate::error::DeploymentError;
use crate::record::DeploymentRecord;
use crate::shadow::shadow_settings;

impl Deployment {
    /// Checks an upload, and makes it the active version or the shadow. Repeating an upload changes nothing.
    ///
    /// If there are `trusted_keys`, the upload needs the signature of one. `by` names the operator.
    pub fn upload(
        &self,
        metadata: UploadMetadata,
        code: &[u8],
        trusted_keys: &[PublicKey],
        by: &str,
    ) -> Result<(), DeploymentError> {
        let (_change_guard, record) = self.begin_change()?;
        let UploadMetadata { digest, version, settings, signature, shadow: as_shadow } = metadata;
        let version = version.unwrap_or(record.highest_version.saturating_add(1));
        let release = Release { name: self.name().into(), version, digest, settings };
        check_code(&release, code)?;
        if !trusted_keys.is_empty() {
            check_signature(&release, signature.as_ref(), trusted_keys)?;
        }

        let replaced = if as_shadow { record.shadow_release() } else { record.active() };
        if replaced == Some(&release) {
            return Ok(());
        }
        // The running shadow may be uploaded again to become active, though its version is known.
        if version <= record.highest_version && record.shadow_release() != Some(&release) {
            let highest = record.highest_version;
            return Err(DeploymentError::Conflict(format!("version {version} isn't later than version {highest}")));
        }

        let module = self.try_and_store(&release, code, as_shadow)?;
        let entry = ReleaseRecord { release: release.clone(), by: by.into(), time: now_in_seconds() };
        self.commit(vec![(release.digest.clone(), module)], |record| {
            if as_shadow {
                record.shadow = Some(entry);
                record.highest_version = record.highest_version.max(version);
            } else {
                record.activate(entry, self.probation_end());
            }
        })?;
        tracing::info!("module {}: {by} pushed {release}{}", self.name(), if as_shadow { " as a shadow" } else { "" });
        Ok(())
    }

    /// Makes the shadow the active version.
    pub fn promote(&self, by: &str) -> Result<(), DeploymentError> {
        let (_change_guard, record) = self.begin_change()?;
        // A shadow that is in the record but whose code didn't load can't be promoted.
        let is_running = lock(&self.state).shadow.is_some();
        let entry = match record.shadow {
            Some(entry) if is_running => entry,
            _ => return Err(DeploymentError::Conflict("there is no shadow to promote".into())),
        };
        self.commit(Vec::new(), |record| record.activate(entry.clone(), self.probation_end()))?;
        tracing::info!("module {}: {by} promoted {}", self.name(), entry.release);
        Ok(())
    }

    /// Returns to the version before the active one.
    pub fn roll_back(&self, by: &str) -> Result<(), DeploymentError> {
        let (_change_guard, record) = self.begin_change()?;
        let Some(release) = record.active() else {
            return Err(DeploymentError::Conflict("there is no upload to roll back".into()));
        };
        self.commit(Vec::new(), |record| {
            // An automatic rollback may have removed the release meanwhile.
            record.history.pop_if(|last| last.release == *release);
            record.probation_until = None;
        })?;
        tracing::info!("module {}: {by} rolled back {release}", self.name());
        Ok(())
    }

    /// Removes the shadow.
    pub fn remove_shadow(&self, by: &str) -> Result<(), DeploymentError> {
        let (_change_guard, record) = self.begin_change()?;
        let Some(release) = record.shadow_release() else {
            return Err(DeploymentError::Conflict("there is no shadow to remove".into()));
        };
        self.commit(Vec::new(), |record| record.shadow = None)?;
        tracing::info!("module {}: {by} removed {release}", self.name());
        Ok(())
    }

    /// Removes every upload and the shadow, so that the configured module runs again.
    pub fn remove_uploads(&self, by: &str) -> Result<(), DeploymentError> {
        let (_change_guard, previous) = self.begin_change()?;
        if previous.releases().next().is_none() {
            return Err(DeploymentError::Conflict("there is no upload to remove".into()));
        }
        self.commit(Vec::new(), |record| {
            record.shadow = None;
            record.history.clear();
            record.probation_until = None;
            record.rejected = None;
        })?;
        for release in previous.releases() {
            tracing::info!("module {}: {by} removed {release}", self.name());
        }
        Ok(())
    }

    /// Waits for any other change. Returns the guard that keeps others out, and a copy of the record.
    pub(super) fn begin_change(&self) -> Result<(MutexGuard<'_, ()>, DeploymentRecord), DeploymentError> {
        let change_guard = lock(&self.change_lock);
        let state = lock(&self.state);
        if let Some(reason) = &state.record_error {
            return Err(DeploymentError::Unavailable(reason.clone()));
        }
        Ok((change_guard, state.record.clone()))
    }

    /// Returns the end of a probation that begins now, in seconds since 1970.
    pub(super) fn probation_end(&self) -> i64 {
        now_in_seconds().saturating_add_unsigned(self.options.probation.as_secs())
    }

    /// Compiles the code, starts it as each instance would but on a copy of the state, and stores it.
    pub(super) fn try_and_store(
        &self,
        release: &Release,
        code: &[u8],
        as_shadow: bool,
    ) -> Result<Module, DeploymentError> {
        let requirements: Vec<_> = lock(&self.state).requirements.iter().filter_map(Weak::upgrade).collect();
        if requirements.is_empty() {
            return Err(invalid("the configuration gives this module no place in the pipeline"));
        }
        if as_shadow && !requirements.iter().any(|requirement| requirement.kind == GuestKind::Processor) {
            return Err(invalid("only a processor can run as a shadow"));
        }

        let config = self.config_of(release).map_err(invalid)?;
        let module = self.compile(code).map_err(invalid)?;
        for requirement in &requirements {
            let mut settings = GuestSettings { config: config.clone(), ..self.settings().clone() };
            settings.context = settings.context.for_trial(Some(&requirement.state));
            if as_shadow {
                settings = shadow_settings(settings);
            }
            (requirement.try_start)(module.clone(), settings).map_err(invalid)?;
        }
        self.storage.write_code(&release.digest, code).map_err(storage_error)?;
        Ok(module)
    }

    /// Applies `change` to the record, stores the result, and then tells the instances.
    ///
    /// `new_modules` is the compiled code of the releases that `change` adds, by digest.
    pub(super) fn commit(
        &self,
        new_modules: Vec<(String, Module)>,
        change: impl FnOnce(&mut DeploymentRecord),
    ) -> Result<(), DeploymentError> {
        let mut state = lock(&self.state);
        let mut record = state.record.clone();
        change(&mut record);
        self.storage.write_record(&record).map_err(storage_error)?;
        self.storage.delete_unused_files(&record);

        state.compiled.extend(new_modules);
        state.compiled.retain(|digest, _| record.releases().any(|release| release.digest == *digest));
        if state.record.active() != record.active() {
            state.faults_on_probation = 0;
        }
        state.record = record;
        state.skip_releases_without_code();
        self.update_shadow(&mut state);
        self.revision.fetch_add(1, Ordering::Release);
        Ok(())
    }
}

fn invalid(reason: impl ToString) -> DeploymentError {
    DeploymentError::Invalid(reason.to_string())
}

fn storage_error(error: std::io::Error) -> DeploymentError {
    DeploymentError::Unavailable(format!("can't store it: {error}"))
}

/// Checks that `code` is within the size limit, and is the code that `release` names.
pub(super) fn check_code(release: &Release, code: &[u8]) -> Result<(), DeploymentError> {
    if code.len() > MAX_MODULE_BYTES {
        return Err(invalid(format!("it is larger than {}", ByteSize(MAX_MODULE_BYTES))));
    }
    if digest_of(code) != release.digest {
        return Err(invalid("its code doesn't have the digest that came with it, so it is cut or damaged"));
    }
    Ok(())
}

/// Checks that one of `keys` has signed exactly this release.
fn check_signature(release: &Release, signature: Option<&Signed>, keys: &[PublicKey]) -> Result<(), DeploymentError> {
    let Some(signature) = signature else {
        return Err(DeploymentError::Untrusted("it isn't signed, and this agent has trusted keys".into()));
    };
    let signed: Release = signature.verify(keys).map_err(|error| DeploymentError::Untrusted(error.to_string()))?;
    if signed == *release {
        return Ok(());
    }
    let settings = if signed.settings == release.settings { "" } else { ", with other settings" };
    Err(DeploymentError::Untrusted(format!("the signature is for {} {signed}{settings}", signed.name)))
}
