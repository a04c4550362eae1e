//! One name in `modules`, and the version that it stands for now.

mod changes;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use ccrt_api::{ModuleStatus, RejectedRelease, Release, ReleaseRecord};
use ccrt_capabilities::SharedGuestState;
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_sandbox::{GuestKind, GuestSettings, Module, Sandbox};
use ccrt_system::{lock, now_in_seconds};

use crate::record::Record;
use crate::shadow::Shadow;
use crate::store::Store;

/// A release on probation is rolled back at this many faults and failed messages.
const STRIKES: u64 = 5;

/// Code, and the configuration to start it with.
#[derive(Clone)]
pub struct ModuleVersion {
    pub(crate) module: Module,
    pub(crate) config: ConfigNode,
    /// Nothing for the configured module.
    pub(crate) release: Option<Release>,
}

/// What the configuration says about a slot.
pub struct DeploymentOptions {
    /// Its name, limits and grants, which hold for every version.
    pub settings: GuestSettings,
    /// The module of its `path`. Without one, the slot is empty until the first upload.
    pub configured: Option<Module>,
    /// How long a new release is watched.
    pub probation: Duration,
    /// Where its uploads are kept.
    pub folder: Option<PathBuf>,
    /// Compiles them. Without it, the slot takes none.
    pub sandbox: Option<Sandbox>,
}

#[derive(Default)]
struct Contents {
    record: Record,
    /// Why the record can't be used, and so must not be replaced.
    unreadable: Option<String>,
    /// By digest, of the record's releases.
    loaded: HashMap<String, Module>,
    shadow: Option<Arc<Shadow>>,
    strikes: u64,
    /// Of the seats that exist.
    needs: Vec<Weak<Requirement>>,
}

/// One name in `modules`.
pub struct Deployment {
    options: DeploymentOptions,
    store: Store,
    /// Changes whenever seats should look again.
    revision: AtomicU64,
    contents: Mutex<Contents>,
    /// Held through a whole change, compilation included. Seats never wait for it.
    changing: Mutex<()>,
}

/// The kind of guest that a seat needs, and its state. Uploads are tried with these.
pub(crate) struct Requirement(pub(crate) GuestKind, pub(crate) SharedGuestState);

/// What a seat should run.
pub(crate) struct Assignment {
    pub(crate) revision: u64,
    pub(crate) version: Option<ModuleVersion>,
    pub(crate) shadow: Option<Arc<Shadow>>,
    pub(crate) probation_until: Option<i64>,
}

impl Deployment {
    /// Opens the slot with the uploads of earlier runs. One that no longer loads is rolled back.
    pub fn open(options: DeploymentOptions) -> Self {
        let store = Store(options.folder.clone());
        let name = &options.settings.name;
        let contents = match store.read_record() {
            Ok(record) => Contents { record, ..Contents::default() },
            Err(error) => {
                tracing::error!("module {name}: ignoring its uploads: {error}");
                Contents { unreadable: Some(error.to_string()), ..Contents::default() }
            }
        };
        let slot =
            Self { options, store, revision: AtomicU64::new(0), contents: contents.into(), changing: Mutex::new(()) };
        let mut contents = slot.contents();
        let record = contents.record.clone();
        // All of them now, so that a rollback never has to wait for the compiler.
        for release in record.releases() {
            match slot.load_stored(release) {
                Ok(module) => drop(contents.loaded.insert(release.digest.clone(), module)),
                Err(reason) => tracing::error!("module {}: can't load {release}: {reason}", slot.name()),
            }
        }
        slot.pass_over_what_is_missing(&mut contents);
        slot.update_shadow(&mut contents);
        if let Some(ReleaseRecord { release, by, .. }) = contents.record.history.last() {
            tracing::info!("module {}: runs {release}, uploaded by {by}", slot.name());
        }
        drop(contents);
        slot
    }

    /// Its key in `modules`.
    pub fn name(&self) -> &str {
        &self.options.settings.name
    }

    /// Its limits and grants.
    pub fn settings(&self) -> &GuestSettings {
        &self.options.settings
    }

    /// What it holds.
    pub fn status(&self) -> ModuleStatus {
        let contents = self.contents();
        let Record { history, shadow, rejected, probation_until, order, .. } = contents.record.clone();
        let mut earlier = history;
        ModuleStatus {
            name: self.name().into(),
            configured: self.options.configured.as_ref().map(|module| module.description().digest.clone()),
            active: earlier.pop(),
            earlier,
            is_on_probation: probation_until.is_some_and(|until| now_in_seconds() < until),
            rejected,
            shadow: shadow.zip(contents.shadow.as_ref().map(|shadow| shadow.report())),
            order,
        }
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        lock(&self.contents)
    }

    #[inline]
    pub(crate) fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    /// The need counts for as long as its seat holds it.
    pub(crate) fn add_need(&self, need: &Arc<Requirement>) {
        let needs = &mut self.contents().needs;
        needs.retain(|need| need.strong_count() > 0);
        needs.push(Arc::downgrade(need));
    }

    pub(crate) fn assignment(&self) -> Assignment {
        let contents = self.contents();
        let configured = || {
            let config = self.options.settings.config.clone();
            Some(ModuleVersion { module: self.options.configured.clone()?, config, release: None })
        };
        Assignment {
            revision: self.revision(),
            version: contents.record.active().and_then(|release| self.version(release, &contents)).or_else(configured),
            shadow: contents.shadow.clone(),
            probation_until: contents.record.probation_until,
        }
    }

    /// Holds `count` faults against a release on probation.
    pub(crate) fn strike(&self, release: &Release, count: u64) {
        let mut contents = self.contents();
        if contents.record.active() == Some(release) {
            contents.strikes += count;
            if contents.strikes >= STRIKES {
                self.roll_back_by_itself(&mut contents, "it keeps failing".into());
            }
        }
    }

    /// Gives up a release that can't start.
    pub(crate) fn reject(&self, release: &Release, reason: String) {
        let mut contents = self.contents();
        if contents.record.active() == Some(release) {
            self.roll_back_by_itself(&mut contents, reason);
        }
    }

    fn roll_back_by_itself(&self, contents: &mut Contents, reason: String) {
        let Some(ReleaseRecord { release, .. }) = contents.record.history.pop() else { return };
        tracing::error!("module {}: rolled back {release} by itself, because {reason}", self.name());
        contents.record.rejected = Some(RejectedRelease { release, reason });
        contents.record.probation_until = None;
        self.pass_over_what_is_missing(contents);
        if let Err(error) = self.store.write_record(&contents.record) {
            tracing::error!("module {}: a restart will bring it back: {error}", self.name());
        } else if let Ok(_alone) = self.changing.try_lock() {
            // Not during a change, which has code on disk that no record names yet.
            self.store.prune(&contents.record);
        }
        self.revision.fetch_add(1, Ordering::Release);
    }

    /// Only in memory, since what failed to load now may load at the next start.
    fn pass_over_what_is_missing(&self, contents: &mut Contents) {
        let Contents { record, loaded, .. } = contents;
        while let Some(ReleaseRecord { release, .. }) =
            record.history.pop_if(|last| !loaded.contains_key(&last.release.digest))
        {
            record.rejected.get_or_insert(RejectedRelease { release, reason: "its code doesn't load".into() });
            record.probation_until = None;
        }
    }

    fn update_shadow(&self, contents: &mut Contents) {
        let wanted = contents.record.shadow.as_ref().map(|entry| &entry.release);
        if contents.shadow.as_ref().and_then(|shadow| shadow.version.release.as_ref()) != wanted {
            contents.shadow = wanted.and_then(|release| self.version(release, contents)).map(Shadow::new).map(Arc::new);
        }
    }

    fn load_stored(&self, release: &Release) -> Result<Module, String> {
        self.compile(&self.store.read_code(&release.digest).map_err(|error| error.to_string())?)
    }

    fn compile(&self, code: &[u8]) -> Result<Module, String> {
        let sandbox = self.options.sandbox.as_ref().ok_or("this slot takes no uploads")?;
        sandbox.load(code).map_err(|error| error.to_string())
    }

    fn version(&self, release: &Release, contents: &Contents) -> Option<ModuleVersion> {
        let module = contents.loaded.get(&release.digest)?.clone();
        let config = self.config_of(release).ok()?;
        Some(ModuleVersion { module, config, release: Some(release.clone()) })
    }

    fn config_of(&self, release: &Release) -> Result<ConfigNode, String> {
        let parse = |text| {
            ConfigNode::parse("settings", text, &ConfigWarnings::default()).map_err(|problem| problem.to_string())
        };
        release.settings.as_deref().map_or_else(|| Ok(self.options.settings.config.clone()), parse)
    }
}
