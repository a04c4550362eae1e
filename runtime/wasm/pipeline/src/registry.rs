//! Loads the modules that a configuration names and the built-in ones, and starts their instances.
//!
//! A *guest* is a running WebAssembly module. A module's *deployment* holds its configured and uploaded versions, and
//! an *instance* is one place where it runs. *Probation* is the time after an upload in which failures roll it back.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use ccrt_auth::PublicKey;
use ccrt_capabilities::{Grants, GuestState, LatestRounds, SharedGuestState, SystemBackend};
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FilePath, GoDuration, Located, choose, schema};
use ccrt_rollout::{Deployment, DeploymentOptions, ModuleInstance, RunningGuest};
use ccrt_sandbox::{
    GuestSettings, HostContext, Module, RawGuestSettingsConfig, Sandbox, SandboxOptions, WindowSettings,
};
use ccrt_system::{escape_file_name, lock};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::builtin::BuiltinGuest;
use crate::context::ProcessContext;
use crate::tables::TableSet;

/// The largest file that a module's configuration key `path` may name.
const MAX_MODULE_FILE_BYTES: u64 = 256 << 20;

const DEFAULT_PROBATION: Duration = Duration::from_secs(600);

/// The options of one WebAssembly module in `modules`, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawModuleConfig {
    /// The component's file. Without one, the module does nothing until a version is uploaded.
    path: Option<Located<FilePath>>,
    #[serde(rename = "$flatten_settings")]
    #[schemars(flatten)]
    settings: RawGuestSettingsConfig,
    /// For this long after an upload, a version that keeps failing is rolled back. The default is 10m.
    probation: Option<GoDuration>,
    /// If true, a processor runs once for each of the agent's `threads`, and each instance sees only some hosts'
    /// series. The default is false, with which one instance sees all series.
    #[serde(default)]
    parallel: bool,
}

/// The checked options of one module in `modules`, before its file is loaded.
struct ModuleEntry<'a> {
    name: &'a str,
    node: &'a ConfigNode,
    path: Option<Located<FilePath>>,
    settings: GuestSettings,
    probation: Duration,
}

impl<'a> ModuleEntry<'a> {
    fn read(name: &'a str, node: &'a ConfigNode) -> Result<Self, ConfigError> {
        let RawModuleConfig { path, settings, probation, parallel } = node.deserialize()?;
        let settings = GuestSettings { is_parallel: parallel, ..settings.into_settings(name) };
        Ok(Self { name, node, path, settings, probation: probation.map_or(DEFAULT_PROBATION, |probation| probation.0) })
    }
}

/// The resources that all registries of one process share, so that they outlast a reload.
struct SharedResources {
    context: ProcessContext,
    backend: Arc<SystemBackend>,
    /// The sandbox, which starts when the first module needs it.
    sandbox: OnceLock<Sandbox>,
    /// The compiled code of each [`BuiltinGuest`] that has been needed.
    builtin_modules: [OnceLock<Module>; BuiltinGuest::COUNT],
    /// The state of each instance, by the name of its file.
    states: Mutex<HashMap<String, SharedGuestState>>,
}

/// One module in the registry: its versions, and what a reload needs to tell whether the module's configuration has
/// changed.
#[derive(Clone)]
struct RegisteredModule {
    deployment: Arc<Deployment>,
    /// A text that changes when the entry or its file does, so that a reload can keep an unchanged deployment.
    fingerprint: String,
}

/// The loaded modules of one configuration, by name, from which a program starts every guest that it runs. A reload
/// makes a new registry.
pub struct ModuleRegistry {
    shared: Arc<SharedResources>,
    modules: Vec<(String, RegisteredModule)>,
    tables: TableSet,
    trusted_keys: Vec<PublicKey>,
    /// The number of configurations that have been loaded up to this one: 1 at the start, and more after reloads.
    generation: u64,
}

impl ModuleRegistry {
    /// Makes a registry that has only the built-in guests.
    pub fn new(context: ProcessContext) -> Self {
        let shared = SharedResources {
            context,
            backend: Arc::default(),
            sandbox: OnceLock::new(),
            builtin_modules: Default::default(),
            states: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            modules: Vec::new(),
            tables: TableSet::default(),
            trusted_keys: Vec::new(),
            generation: 0,
        }
    }

    /// Returns the schema of the section `modules`.
    pub fn schema(generator: &mut SchemaGenerator) -> Schema {
        schema::map_of(schema::of::<RawModuleConfig>(generator))
    }

    /// Returns a registry with the sections `modules` and `tables`. Each module comes with what was uploaded over it.
    ///
    /// A module that is the same as in this registry keeps its deployment, and so its running instances.
    pub fn with_sections(
        &self,
        modules: &ConfigNode,
        tables: &ConfigNode,
        trusted_keys: Vec<PublicKey>,
    ) -> Result<Self, ConfigError> {
        let mut entries = Vec::new();
        for (name, entry) in modules.entries()? {
            entries.push(ModuleEntry::read(name, entry)?);
        }
        let grants: Vec<_> = entries.iter().map(|entry| &entry.settings.grants).collect();
        let mut next = Self {
            shared: self.shared.clone(),
            modules: Vec::new(),
            tables: self.tables.with_section(tables, &grants)?,
            trusted_keys,
            generation: self.generation + 1,
        };
        for entry in entries {
            next.modules.push((entry.name.to_owned(), next.load_entry(entry, self)?));
        }
        Ok(next)
    }

    /// Loads the section `tables` for modules with these `grants`, which are then [added](Self::add).
    pub fn load_tables(&mut self, tables: &ConfigNode, grants: &[&Grants]) -> Result<(), ConfigError> {
        self.tables = self.tables.with_section(tables, grants)?;
        Ok(())
    }

    /// Loads one module, or takes it from the `running` registry if it is the same there.
    fn load_entry(&self, keys: ModuleEntry<'_>, running: &Self) -> Result<RegisteredModule, ConfigError> {
        let ModuleEntry { name, node: entry, settings, .. } = keys;
        let configured = match &keys.path {
            Some(path) => Some(self.load(&path.node.input_path()?).map_err(|message| path.node.error(message))?),
            None => None,
        };
        let digest = configured.as_ref().map(|module| &module.description().digest);
        let fingerprint = format!(
            "{}{digest:?}{}{}",
            entry.to_json(),
            settings.secrets.fingerprint(),
            self.tables.fingerprint(&settings.grants)
        );
        let unchanged =
            running.modules.iter().find(|(other, module)| other == name && module.fingerprint == fingerprint);
        let deployment = match unchanged {
            Some((_, module)) => module.deployment.clone(),
            None => Arc::new(Deployment::open(DeploymentOptions {
                settings: GuestSettings { context: self.host_context(&settings.grants), ..settings },
                configured,
                probation: keys.probation,
                folder: self.context().state_folder("modules").map(|folder| folder.join(escape_file_name(name))),
                sandbox: Some(self.sandbox().map_err(|message| entry.key_error(message))?.clone()),
            })),
        };
        if keys.path.is_none() && deployment.status().active.is_none() {
            entry.warn(entry.key_error("this module has no \"path\", and does nothing until one is uploaded"));
        }
        Ok(RegisteredModule { deployment, fingerprint })
    }

    /// Reads and compiles a module's file. The error names the file.
    pub fn load(&self, path: &Path) -> Result<Module, String> {
        let mut wasm = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_MODULE_FILE_BYTES + 1).read_to_end(&mut wasm));
        let loaded = match read {
            Ok(length) if length as u64 > MAX_MODULE_FILE_BYTES => Err("it is larger than 256 MiB".into()),
            Ok(_) => self.compile(&wasm),
            Err(error) => Err(error.to_string()),
        };
        loaded.map_err(|reason| format!("can't load {}: {reason}", path.display()))
    }

    /// Registers a module that no configuration names, under the name in `settings`. It takes no uploads.
    pub fn add(&mut self, module: Module, settings: GuestSettings) {
        let name = settings.name.clone();
        let deployment = Deployment::open(DeploymentOptions {
            settings: GuestSettings { context: self.host_context(&settings.grants), ..settings },
            configured: Some(module),
            probation: DEFAULT_PROBATION,
            folder: None,
            sandbox: None,
        });
        self.modules.push((name, RegisteredModule { deployment: Arc::new(deployment), fingerprint: String::new() }));
    }

    /// Returns the deployment of each module, in the order of the configuration.
    pub fn deployments(&self) -> impl Iterator<Item = &Arc<Deployment>> {
        self.modules.iter().map(|(_, module)| &module.deployment)
    }

    /// Returns the deployment of the module `name`. The error lists the modules.
    pub fn deployment(&self, name: &str) -> Result<&Arc<Deployment>, String> {
        Ok(&choose("module", name, &self.modules)?.deployment)
    }

    /// Returns the keys that may sign an upload. If there are none, uploads need no signature.
    pub fn trusted_keys(&self) -> &[PublicKey] {
        &self.trusted_keys
    }

    /// Starts an instance of the module that the string `name` names, for `place`, such as `sink.out`.
    pub fn start_named<G: RunningGuest>(
        &self,
        name: &ConfigNode,
        place: &str,
    ) -> Result<ModuleInstance<G>, ConfigError> {
        self.start_with_window(name, place, None)
    }

    /// Works like [`start_named`](Self::start_named), for an aggregator that may have windows.
    pub fn start_with_window<G: RunningGuest>(
        &self,
        name: &ConfigNode,
        place: &str,
        window: Option<WindowSettings>,
    ) -> Result<ModuleInstance<G>, ConfigError> {
        let deployment = self.deployment(&name.get::<String>()?).map_err(|message| name.error(message))?;
        self.start(deployment, place, window)
    }

    /// Starts an instance of `deployment`, with the state that the module has saved at `place`.
    pub(crate) fn start<G: RunningGuest>(
        &self,
        deployment: &Arc<Deployment>,
        place: &str,
        window: Option<WindowSettings>,
    ) -> Result<ModuleInstance<G>, ConfigError> {
        let is_reload = self.generation > 1;
        ModuleInstance::bound_to(deployment.clone(), self.state_of(deployment.name(), place), window, is_reload)
    }

    /// Returns the state that the guest `name` keeps at `place`.
    pub(crate) fn state_of(&self, name: &str, place: &str) -> SharedGuestState {
        let file = format!("{}@{}.state", escape_file_name(name), escape_file_name(place));
        let open_state = |file: &String| match self.context().state_folder("state") {
            Some(folder) => GuestState::open(&folder.join(file)).into(),
            None => GuestState::default().into(),
        };
        lock(&self.shared.states).entry(file).or_insert_with_key(open_state).clone()
    }

    /// Returns the code of a built-in guest, and the settings that run it under `name` with `config` and `grants`.
    pub fn builtin(
        &self,
        guest: BuiltinGuest,
        name: &str,
        config: ConfigNode,
        grants: Grants,
    ) -> Result<(Module, GuestSettings), ConfigError> {
        let module = get_or_try_init(&self.shared.builtin_modules[guest as usize], || self.compile(guest.component()))
            .map_err(|reason| ConfigError::new(format!("can't load the built-in module {name}: {reason}")))?;
        let settings = GuestSettings {
            limits: BuiltinGuest::limits(),
            context: self.host_context(&grants),
            grants,
            ..GuestSettings::new(name, config)
        };
        Ok((module.clone(), settings))
    }

    /// Writes the state of every instance to disk.
    pub fn save_states(&self) {
        for state in lock(&self.shared.states).values() {
            state.lock().save();
        }
    }

    /// Returns a text that changes when `part` of the configuration does, or a module or a table that `part` may name.
    pub fn fingerprint(&self, part: &ConfigNode) -> String {
        let json = part.to_json();
        let mut fingerprint = json.clone() + &self.tables.fingerprint(&self.tables.grants_for_rules(part));
        for (name, module) in &self.modules {
            let quoted_name = part.with_value(ConfigValue::Text(name.clone())).to_json();
            if json.contains(&quoted_name) {
                fingerprint += &module.fingerprint;
            }
        }
        fingerprint
    }

    /// Returns the place where native collectors leave their newest readings for guests that may read them.
    pub fn latest_rounds(&self) -> &LatestRounds {
        &self.shared.backend.latest_rounds
    }

    /// Returns the tables that guests may be granted.
    pub fn tables(&self) -> &TableSet {
        &self.tables
    }

    /// Returns the facts about the process that the registry was made with.
    pub fn context(&self) -> &ProcessContext {
        &self.shared.context
    }

    fn host_context(&self, grants: &Grants) -> HostContext {
        HostContext {
            host: self.context().host.clone(),
            backend: self.shared.backend.clone(),
            state: None,
            tables: self.tables.granted_by(grants),
            is_trial: false,
            test_environment: None,
        }
    }

    fn sandbox(&self) -> Result<&Sandbox, String> {
        get_or_try_init(&self.shared.sandbox, || {
            let context = self.context();
            let cache = context.state_directory.as_ref().map(|folder| folder.join("cache"));
            Sandbox::new(SandboxOptions { compiler: context.compiler.clone(), cache })
                .map_err(|error| error.to_string())
        })
    }

    fn compile(&self, wasm: &[u8]) -> Result<Module, String> {
        self.sandbox()?.load(wasm).map_err(|error| error.to_string())
    }
}

/// Stands in for `OnceLock::get_or_try_init`, which isn't stable. A failure is tried again at the next call.
fn get_or_try_init<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T, String>) -> Result<&T, String> {
    if let Some(value) = cell.get() {
        return Ok(value);
    }
    let value = make()?;
    Ok(cell.get_or_init(|| value))
}
