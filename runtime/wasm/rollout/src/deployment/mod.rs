//! Holds the versions of one module in the configuration section `modules`, and tells the module's instances which one
//! to run.
//!
//! A *deployment* holds the versions of one WebAssembly module, and an *instance* is one place where that module runs.
//! A *release* is an uploaded version. A *shadow* is a candidate version that runs on a copy of the traffic, with no
//! effect. *Probation* is the time after an upload in which repeated faults roll it back.

mod changes;
mod fleet_order;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use ccrt_api::{ModuleStatus, RejectedRelease, Release, ReleaseRecord};
use ccrt_capabilities::SharedGuestState;
use ccrt_config::{ConfigError, ConfigNode, ConfigWarnings};
use ccrt_sandbox::{GuestKind, GuestSettings, Module, Sandbox};
use ccrt_system::{lock, now_in_seconds};

pub use self::fleet_order::OrderedReleases;
use crate::guest::RunningGuest;
use crate::record::DeploymentRecord;
use crate::shadow::Shadow;
use crate::storage::UploadStorage;
use crate::version::ModuleVersion;

/// A release on probation is rolled back when its faults and failed messages reach this number.
const MAX_FAULTS_ON_PROBATION: u64 = 5;

/// The options with which a [`Deployment`] is opened.
pub struct DeploymentOptions {
    /// The module's name, limits and grants, which hold for every version.
    pub settings: GuestSettings,
    /// The module that the configuration key `path` names. With `None`, nothing runs until the first upload.
    pub configured: Option<Module>,
    /// For this long after its upload, a release that keeps failing is rolled back.
    pub probation: Duration,
    /// The folder for the uploads. With `None`, they last until the process ends.
    pub folder: Option<PathBuf>,
    /// The sandbox that compiles uploads. With `None`, the deployment takes none.
    pub sandbox: Option<Sandbox>,
}

/// The versions of one WebAssembly module: the configured one, the uploads that replace it, and a shadow. Operators
/// change the versions here, and the module's instances look here for the version to run.
pub struct Deployment {
    options: DeploymentOptions,
    storage: UploadStorage,
    /// A counter that grows whenever the instances have to look at the deployment again.
    revision: AtomicU64,
    state: Mutex<DeploymentState>,
    /// An operator's change holds this lock throughout, compilation included. Instances never wait for it.
    change_lock: Mutex<()>,
}

/// The part of a deployment that uploads and rollbacks change. One lock guards it, so that an instance never sees half
/// a change.
#[derive(Default)]
struct DeploymentState {
    record: DeploymentRecord,
    /// The reason why the stored record can't be read, and so must not be replaced. `None` means that it can.
    record_error: Option<String>,
    /// The compiled code of the record's releases, by digest.
    compiled: HashMap<String, Module>,
    /// The running shadow. `None` means that the record has none, or that it didn't load.
    shadow: Option<Arc<Shadow>>,
    /// The faults and failed messages of the active release during its probation, over all instances.
    faults_on_probation: u64,
    /// The requirement of each instance. The weak reference is dead once its instance has ended.
    requirements: Vec<Weak<UploadRequirement>>,
}

/// What one instance requires of an upload: that it starts as the instance's kind of guest, with the instance's state.
/// Each instance registers one, and the deployment refuses an upload that doesn't meet them all.
pub(crate) struct UploadRequirement {
    kind: GuestKind,
    /// The instance's key-value state. The upload is started on a copy of it.
    state: SharedGuestState,
    /// A function that starts the module as this kind of guest, and ends it again.
    try_start: fn(Module, GuestSettings) -> Result<(), ConfigError>,
}

/// A deployment's answer when an instance asks which versions it should run now.
pub(crate) struct VersionAssignment {
    /// The deployment's count of changes at this moment, by which the instance notices the next change.
    pub(crate) revision: u64,
    /// The active version. `None` means that the module has neither a `path` nor an upload.
    pub(crate) version: Option<ModuleVersion>,
    /// The shadow to run beside the active version. `None` means that there is none.
    pub(crate) shadow: Option<Arc<Shadow>>,
    /// The end of the active release's probation, in seconds since 1970. `None` means that it has none.
    pub(crate) probation_until: Option<i64>,
}

impl Deployment {
    /// Opens the deployment with the uploads of earlier runs. An upload that doesn't load any more is passed over.
    pub fn open(options: DeploymentOptions) -> Self {
        let deployment = Self {
            storage: UploadStorage { folder: options.folder.clone() },
            options,
            revision: AtomicU64::new(0),
            state: Mutex::default(),
            change_lock: Mutex::new(()),
        };
        deployment.load_stored_uploads(&mut lock(&deployment.state));
        deployment
    }

    fn load_stored_uploads(&self, state: &mut DeploymentState) {
        match self.storage.read_record() {
            Ok(record) => state.record = record,
            Err(error) => {
                tracing::error!("module {}: ignoring its uploads: {error}", self.name());
                state.record_error = Some(error.to_string());
            }
        }
        // Every release is compiled now, so that a rollback never has to wait for the compiler.
        for release in state.record.releases() {
            let code = self.storage.read_code(&release.digest).map_err(|error| error.to_string());
            match code.and_then(|code| self.compile(&code)) {
                Ok(module) => {
                    state.compiled.insert(release.digest.clone(), module);
                }
                Err(reason) => tracing::error!("module {}: can't load {release}: {reason}", self.name()),
            }
        }
        state.skip_releases_without_code();
        self.update_shadow(state);
        if let Some(ReleaseRecord { release, by, .. }) = state.record.history.last() {
            tracing::info!("module {}: runs {release}, uploaded by {by}", self.name());
        }
    }

    /// Returns the module's key in `modules`.
    pub fn name(&self) -> &str {
        &self.options.settings.name
    }

    /// Returns the module's limits and grants.
    pub fn settings(&self) -> &GuestSettings {
        &self.options.settings
    }

    /// Returns the versions that the deployment holds, and its shadow's report.
    pub fn status(&self) -> ModuleStatus {
        let state = lock(&self.state);
        let record = state.record.clone();
        let mut earlier = record.history;
        let active = earlier.pop();
        ModuleStatus {
            name: self.name().into(),
            configured: self.options.configured.as_ref().map(|module| module.description().digest.clone()),
            active,
            earlier,
            is_on_probation: record.probation_until.is_some_and(|until| now_in_seconds() < until),
            rejected: record.rejected,
            shadow: record.shadow.zip(state.shadow.as_ref().map(|shadow| shadow.report())),
            order: record.order,
        }
    }

    #[inline]
    pub(crate) fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    /// Requires that uploads start as a `G` with `guest_state`, for as long as the caller holds the result.
    pub(crate) fn add_requirement<G: RunningGuest>(&self, guest_state: SharedGuestState) -> Arc<UploadRequirement> {
        let try_start = |module, settings| G::start(module, settings).map(drop);
        let requirement = Arc::new(UploadRequirement { kind: G::KIND, state: guest_state, try_start });
        let mut state = lock(&self.state);
        state.requirements.retain(|requirement| requirement.strong_count() > 0);
        state.requirements.push(Arc::downgrade(&requirement));
        requirement
    }

    /// Returns what the instances should run now.
    pub(crate) fn assignment(&self) -> VersionAssignment {
        let state = lock(&self.state);
        let uploaded = state.record.active().and_then(|release| self.uploaded_version(release, &state));
        VersionAssignment {
            revision: self.revision(),
            version: uploaded.or_else(|| self.configured_version()),
            shadow: state.shadow.clone(),
            probation_until: state.record.probation_until,
        }
    }

    /// Counts faults of a release on probation, and rolls the release back when it has too many.
    pub(crate) fn count_faults(&self, release: &Release, count: u64) {
        let mut state = lock(&self.state);
        if state.record.active() != Some(release) {
            return;
        }
        state.faults_on_probation += count;
        if state.faults_on_probation >= MAX_FAULTS_ON_PROBATION {
            self.roll_back_automatically(&mut state, "it keeps failing".into());
        }
    }

    /// Rolls back a release that can't start, unless another instance has done that already.
    pub(crate) fn reject(&self, release: &Release, reason: String) {
        let mut state = lock(&self.state);
        if state.record.active() == Some(release) {
            self.roll_back_automatically(&mut state, reason);
        }
    }

    fn roll_back_automatically(&self, state: &mut DeploymentState, reason: String) {
        let Some(ReleaseRecord { release, .. }) = state.record.history.pop() else { return };
        tracing::error!("module {}: rolled back {release} by itself, because {reason}", self.name());
        state.record.rejected = Some(RejectedRelease { release, reason });
        state.record.probation_until = None;
        state.skip_releases_without_code();
        if let Err(error) = self.storage.write_record(&state.record) {
            tracing::error!("module {}: a restart will bring it back: {error}", self.name());
        } else if let Ok(_change_guard) = self.change_lock.try_lock() {
            // Nothing is deleted during an operator's change, whose code is on disk before any record names it.
            self.storage.delete_unused_files(&state.record);
        }
        self.revision.fetch_add(1, Ordering::Release);
    }

    /// Makes the running shadow match the record. A shadow that stays keeps its report.
    fn update_shadow(&self, state: &mut DeploymentState) {
        let wanted = state.record.shadow_release();
        let running = state.shadow.as_ref().and_then(|shadow| shadow.version.release.as_ref());
        if running != wanted {
            let version = wanted.and_then(|release| self.uploaded_version(release, state));
            state.shadow = version.map(|version| Arc::new(Shadow::new(version)));
        }
    }

    fn compile(&self, code: &[u8]) -> Result<Module, String> {
        let sandbox = self.options.sandbox.as_ref().ok_or("this slot takes no uploads")?;
        sandbox.load(code).map_err(|error| error.to_string())
    }

    fn configured_version(&self) -> Option<ModuleVersion> {
        let module = self.options.configured.clone()?;
        Some(ModuleVersion { module, config: self.options.settings.config.clone(), release: None })
    }

    /// Returns the version of an upload, or `None` if its code or its settings didn't load.
    fn uploaded_version(&self, release: &Release, state: &DeploymentState) -> Option<ModuleVersion> {
        let module = state.compiled.get(&release.digest)?.clone();
        let config = self.config_of(release).ok()?;
        Some(ModuleVersion { module, config, release: Some(release.clone()) })
    }

    /// Returns the settings that came with `release`, or else the configured ones.
    fn config_of(&self, release: &Release) -> Result<ConfigNode, ConfigError> {
        match &release.settings {
            Some(json) => ConfigNode::parse("settings", json, &ConfigWarnings::default()),
            None => Ok(self.options.settings.config.clone()),
        }
    }
}

impl DeploymentState {
    /// Falls back to the newest release whose code has loaded.
    ///
    /// This doesn't write the record, because code that fails to load now may load at the next start.
    fn skip_releases_without_code(&mut self) {
        while let Some(skipped) = self.record.history.pop_if(|last| !self.compiled.contains_key(&last.release.digest)) {
            let rejected = RejectedRelease { release: skipped.release, reason: "its code doesn't load".into() };
            self.record.rejected.get_or_insert(rejected);
            self.record.probation_until = None;
        }
    }
}
