//! The modules that a configuration names, and the built-in ones.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use ccrt_capabilities::{GuestState, LatestRounds, SharedGuestState, SystemBackend};
use ccrt_config::{ConfigError, ConfigNode, choose};
use ccrt_rollout::{Deployment, DeploymentOptions, ModuleInstance, RunningGuest};
use ccrt_sandbox::{GuestLimits, GuestSettings, HostContext, Module, Sandbox, SandboxOptions};
use ccrt_system::lock;
use ccrt_system::{Host, file_name};

const MAX_MODULE_BYTES: u64 = 256 << 20;

const PROBATION: Duration = Duration::from_secs(600);

/// A built-in guest's memory grows with the series table, which has its own bound.
const BUILTIN_MEMORY_BYTES: usize = 2 << 30;

/// A guest that is part of the binary.
#[derive(Clone, Copy)]
pub(crate) enum BuiltinGuest {
    Rules,
    Aggregates,
    Solanum,
}

const BUILTIN: [&[u8]; 3] = [
    include_bytes!("../../../../guests/builtin/components/rules.wasm"),
    include_bytes!("../../../../guests/builtin/components/aggregates.wasm"),
    include_bytes!("../../../../guests/builtin/components/solanum.wasm"),
];

/// A relay's aggregator may have millions of samples in one call.
const BUILTIN_DEADLINE: Duration = Duration::from_secs(10);

/// What the agent needs to know of the process and the node.
#[derive(Clone, Debug)]
pub struct ProcessContext {
    /// The node.
    pub host: Arc<Host>,
    /// The program that compiles modules.
    pub compiler: PathBuf,
    /// Where the cache is, unless the configuration says otherwise.
    pub state_directory: Option<PathBuf>,
    /// Whether guests' state and uploads are kept there too, rather than in memory.
    pub keeps_state: bool,
}

/// What outlasts a reload.
struct Lasting {
    surroundings: ProcessContext,
    outside: Arc<SystemBackend>,
    sandbox: OnceLock<Sandbox>,
    builtin: [OnceLock<Module>; BUILTIN.len()],
    /// By the names of their files.
    states: Mutex<HashMap<String, SharedGuestState>>,
}

/// A slot, and a text that is the same for as long as its entry and its file are.
type Named = (String, (Arc<Deployment>, String));

/// Loads modules by name. The sandbox starts when the first one needs it.
pub struct ModuleRegistry {
    lasting: Arc<Lasting>,
    named: Vec<Named>,
    /// Those of the configuration that is running, during a reload.
    running: Option<Vec<Named>>,
}

fn get_or_try<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T, String>) -> Result<&T, String> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}

impl ModuleRegistry {
    /// No modules yet.
    pub fn new(surroundings: ProcessContext) -> Self {
        let (outside, sandbox, builtin, states) = Default::default();
        Self {
            lasting: Arc::new(Lasting { surroundings, outside, sandbox, builtin, states }),
            named: Vec::new(),
            running: None,
        }
    }

    /// No modules yet, for the configuration after this one.
    pub(crate) fn successor(&self) -> Self {
        Self { lasting: self.lasting.clone(), named: Vec::new(), running: Some(self.named.clone()) }
    }

    /// Loads each module of the section `modules`, with what was uploaded over it.
    pub fn read(&mut self, section: &ConfigNode) -> Result<(), ConfigError> {
        let running = self.running.as_mut().map(std::mem::take).unwrap_or_default();
        for (name, entry) in section.entries()? {
            let mut table = entry.table()?;
            let path = table.child("path");
            let settings = GuestSettings::read(name, &mut table)?;
            let probation = table.optional("probation")?.unwrap_or(PROBATION);
            table.finish();
            let load = |path: &ConfigNode| self.load(&path.input_path()?).map_err(|message| path.problem(message));
            let configured = path.map(load).transpose()?;
            let mark =
                format!("{}{:?}", entry.to_json(), configured.as_ref().map(|module| &module.description().digest));
            let slot = match running.iter().find(|(other, (_, old_mark))| other == name && *old_mark == mark) {
                Some((_, (slot, _))) => slot.clone(),
                None => Arc::new(Deployment::open(DeploymentOptions {
                    settings: GuestSettings { world: self.world(), ..settings },
                    folder: self.folder("modules").map(|folder| folder.join(file_name(name))),
                    sandbox: Some(self.sandbox().map_err(|message| entry.key_problem(message))?.clone()),
                    configured,
                    probation,
                })),
            };
            if path.is_none() && slot.status().active.is_none() {
                entry.warn(entry.key_problem("this module has no \"path\", and does nothing until one is uploaded"));
            }
            self.named.push((name.clone(), (slot, mark)));
        }
        Ok(())
    }

    /// Loads a module's file. The error names it.
    pub fn load(&self, path: &Path) -> Result<Module, String> {
        let mut wasm = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_MODULE_BYTES + 1).read_to_end(&mut wasm));
        let loaded = match read {
            Ok(length) if length as u64 > MAX_MODULE_BYTES => Err("it is larger than 256 MiB".into()),
            Ok(_) => self.compile(&wasm),
            Err(error) => Err(error.to_string()),
        };
        loaded.map_err(|reason| format!("can't load {}: {reason}", path.display()))
    }

    /// Makes a module known by the name in its settings.
    pub fn add(&mut self, module: Module, settings: GuestSettings) {
        let name = settings.name.clone();
        let settings = GuestSettings { world: self.world(), ..settings };
        let slot = Deployment::open(DeploymentOptions {
            settings,
            configured: Some(module),
            probation: PROBATION,
            folder: None,
            sandbox: None,
        });
        self.named.push((name, (slot.into(), String::new())));
    }

    /// Starts the module that a node of the configuration names, with the state that it has at `place`.
    pub(crate) fn named<G: RunningGuest>(
        &self,
        name: &ConfigNode,
        place: &str,
    ) -> Result<ModuleInstance<G>, ConfigError> {
        let (slot, _) =
            choose("module", &name.get::<String>()?, &self.named).map_err(|message| name.problem(message))?;
        self.seat(slot, place)
    }

    pub(crate) fn seat<G: RunningGuest>(
        &self,
        slot: &Arc<Deployment>,
        place: &str,
    ) -> Result<ModuleInstance<G>, ConfigError> {
        let file = format!("{}@{}.state", file_name(slot.name()), file_name(place));
        let open = |file: &String| {
            self.folder("state").map(|folder| GuestState::open(&folder.join(file))).unwrap_or_default().into()
        };
        let state = lock(&self.lasting.states).entry(file).or_insert_with_key(open).clone();
        ModuleInstance::take(slot.clone(), state, self.running.is_some())
    }

    /// Writes the guests' state to disk.
    pub fn save_states(&self) {
        for state in lock(&self.lasting.states).values() {
            state.lock().save();
        }
    }

    /// A text that changes with a part of the configuration, and with the modules that it may name.
    pub(crate) fn mark(&self, part: &ConfigNode) -> String {
        let json = part.to_json();
        let quoted = |name: &str| part.with_json(ccrt_config::ConfigValue::Text(name.into())).to_json();
        let named = self.named.iter().filter(|(name, _)| json.contains(&quoted(name)));
        named.fold(json.clone(), |all, (_, (_, mark))| all + mark)
    }

    pub(crate) fn board(&self) -> &LatestRounds {
        &self.lasting.outside.board
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = &Arc<Deployment>> {
        self.named.iter().map(|(_, (slot, _))| slot)
    }

    pub(crate) fn builtin(
        &self,
        which: BuiltinGuest,
        name: &str,
        config: ConfigNode,
    ) -> Result<(Module, GuestSettings), ConfigError> {
        let module = get_or_try(&self.lasting.builtin[which as usize], || self.compile(BUILTIN[which as usize]));
        let module =
            module.map_err(|reason| ConfigError::new(format!("can't load the built-in module {name}: {reason}")))?;
        let limits =
            GuestLimits { memory: BUILTIN_MEMORY_BYTES, call: Some(BUILTIN_DEADLINE), ..GuestLimits::default() };
        Ok((module.clone(), GuestSettings { limits, world: self.world(), ..GuestSettings::new(name, config) }))
    }

    pub(crate) fn surroundings(&self) -> &ProcessContext {
        &self.lasting.surroundings
    }

    fn world(&self) -> HostContext {
        HostContext {
            host: self.surroundings().host.clone(),
            outside: self.lasting.outside.clone(),
            state: None,
            rehearsal: None,
        }
    }

    fn folder(&self, name: &str) -> Option<PathBuf> {
        let ProcessContext { state_directory, keeps_state, .. } = self.surroundings();
        state_directory.as_ref().filter(|_| *keeps_state).map(|folder| folder.join(name))
    }

    fn sandbox(&self) -> Result<&Sandbox, String> {
        let ProcessContext { compiler, state_directory, .. } = self.surroundings().clone();
        let options = SandboxOptions { compiler, cache: state_directory.map(|folder| folder.join("cache")) };
        get_or_try(&self.lasting.sandbox, || Sandbox::new(options).map_err(|error| error.to_string()))
    }

    fn compile(&self, wasm: &[u8]) -> Result<Module, String> {
        self.sandbox()?.load(wasm).map_err(|error| error.to_string())
    }
}
