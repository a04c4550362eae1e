//! The one interface through which modules are loaded, uploaded, shadowed and tapped.
//!
//! A module's *deployment* holds its versions. A *shadow* is a candidate version that runs on a copy of the traffic,
//! with no effect. A *tap* copies the messages at one stage of processing to an operator.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use bytes::Bytes;
use ccrt_api::{ModuleStatus, TapRequest, UploadMetadata};
use ccrt_auth::PublicKey;
use ccrt_config::{ConfigError, ConfigNode};
use ccrt_rollout::DeploymentError;
use tokio::sync::mpsc::Sender;

use crate::context::ProcessContext;
use crate::registry::ModuleRegistry;
use crate::tap::TapError;

/// A program that runs modules, such as the agent or the metric store.
///
/// A host supplies its [`SharedModules`] and a way to tap its chains, and gets the rest. Every method
/// may block, so none may be called on a thread that serves sockets.
pub trait ModuleHost: Send + Sync {
    /// Returns the modules that the host runs.
    fn modules(&self) -> &SharedModules;

    /// Copies the messages at one stage to `lines`, until the other end of `lines` is dropped.
    fn tap(&self, request: TapRequest, lines: Sender<Bytes>) -> Result<(), TapError>;

    /// Loads the sections `modules` and `tables`, at the start or for a reload. Nothing changes until
    /// [`ModuleLoad::commit`].
    fn load_modules(
        &self,
        modules: &ConfigNode,
        tables: &ConfigNode,
        trusted_keys: Vec<PublicKey>,
    ) -> Result<ModuleLoad<'_>, ConfigError> {
        let running = self.modules().0.write().unwrap_or_else(PoisonError::into_inner);
        let loaded = running.with_sections(modules, tables, trusted_keys)?;
        Ok(ModuleLoad { running, loaded: Some(loaded) })
    }

    /// Returns the versions and the shadow of each module.
    fn module_statuses(&self) -> Vec<ModuleStatus> {
        self.modules().read().deployments().map(|deployment| deployment.status()).collect()
    }

    /// Changes the module `name`, and returns its new status. `by` names the operator in the record and the log.
    fn change_module(&self, name: &str, change: ModuleChange, by: &str) -> Result<ModuleStatus, ModuleChangeError> {
        let modules = self.modules().read();
        let deployment = modules.deployment(name).map_err(ModuleChangeError::UnknownModule)?;
        let result = match change {
            ModuleChange::Upload { metadata, code } => deployment.upload(metadata, &code, modules.trusted_keys(), by),
            ModuleChange::Promote => deployment.promote(by),
            ModuleChange::RollBack => deployment.roll_back(by),
            ModuleChange::RemoveUploads => deployment.remove_uploads(by),
            ModuleChange::RemoveShadow => deployment.remove_shadow(by),
        };
        if let Err(error) = result {
            tracing::warn!("module {name}: refused a change by {by}: {error}");
            return Err(error.into());
        }
        Ok(deployment.status())
    }
}

/// The module registry that a host runs now, behind a lock, because the host's threads read it, operators' requests
/// change its modules, and a reload replaces it.
///
/// A reload waits for changes to modules that are in progress, and changes wait for a reload.
pub struct SharedModules(RwLock<ModuleRegistry>);

impl SharedModules {
    /// Starts with only the built-in guests. [`ModuleHost::load_modules`] adds the configured modules.
    pub fn new(context: ProcessContext) -> Self {
        Self(RwLock::new(ModuleRegistry::new(context)))
    }

    /// Returns the registry, which no reload replaces while the guard lives.
    pub fn read(&self) -> RwLockReadGuard<'_, ModuleRegistry> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The modules of a new configuration, loaded but not yet in force. The host checks the rest of the configuration with
/// them, and commits them only if all of it is valid.
///
/// Operators' changes wait while this lives. Dropping it without a commit keeps the running modules.
pub struct ModuleLoad<'a> {
    running: RwLockWriteGuard<'a, ModuleRegistry>,
    /// The new registry. `None` means that it has been committed, and is the running one.
    loaded: Option<ModuleRegistry>,
}

impl ModuleLoad<'_> {
    /// Returns the new registry, from which the configuration's instances are started.
    pub fn registry(&self) -> &ModuleRegistry {
        self.loaded.as_ref().unwrap_or(&self.running)
    }

    /// Makes the new registry the running one.
    pub fn commit(&mut self) {
        if let Some(loaded) = self.loaded.take() {
            *self.running = loaded;
        }
    }
}

/// A change that an operator can make to a module while its host runs.
pub enum ModuleChange {
    /// Makes a new version the active one, or the shadow if `metadata` says so.
    Upload {
        /// The version's digest, settings and signature.
        metadata: UploadMetadata,
        /// The WebAssembly component.
        code: Bytes,
    },
    /// Makes the shadow the active version.
    Promote,
    /// Returns to the version before the active one.
    RollBack,
    /// Removes every upload, so that the configured module runs again.
    RemoveUploads,
    /// Removes only the shadow.
    RemoveShadow,
}

/// The reason why a [`ModuleChange`] has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum ModuleChangeError {
    /// The configuration has no module of this name. The text lists the modules.
    #[error("{0}")]
    UnknownModule(String),
    /// The module's deployment has refused the change.
    #[error(transparent)]
    Refused(#[from] DeploymentError),
}
