//! The modules that a configuration names, and the built-in ones.

use std::cell::OnceCell;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_capabilities::{Board, Real};
use ccrt_config::{Node, Problem, choose};
use ccrt_sandbox::{Limits, Module, Sandbox, SandboxOptions, Settings, World};
use ccrt_system::Host;

const MAX_MODULE_BYTES: u64 = 256 << 20;

/// A built-in guest's memory grows with the series table, which has its own bound.
const BUILTIN_MEMORY_BYTES: usize = 2 << 30;

/// A guest that is part of the binary.
#[derive(Clone, Copy)]
pub(crate) enum Builtin {
    Rules,
    Aggregates,
    Solanum,
}

const BUILTIN: [&[u8]; 3] = [
    include_bytes!("../../../guests/builtin/components/rules.wasm"),
    include_bytes!("../../../guests/builtin/components/aggregates.wasm"),
    include_bytes!("../../../guests/builtin/components/solanum.wasm"),
];

/// A relay's aggregator may have millions of samples in one call.
const BUILTIN_DEADLINE: std::time::Duration = std::time::Duration::from_secs(10);

/// What the agent needs to know of the process and the node.
#[derive(Clone, Debug)]
pub struct Surroundings {
    /// The node.
    pub host: Arc<Host>,
    /// The program that compiles modules.
    pub compiler: PathBuf,
    /// Where the cache is, unless the configuration says otherwise.
    pub state_directory: Option<PathBuf>,
    /// Whether guests' state is kept there too, rather than in memory.
    pub keeps_state: bool,
}

/// Loads modules by name. The sandbox starts when the first one needs it.
pub struct Modules {
    surroundings: Surroundings,
    outside: Arc<Real>,
    sandbox: OnceCell<Sandbox>,
    builtin: [OnceCell<Module>; BUILTIN.len()],
    named: Vec<(String, (Module, Settings))>,
}

fn get_or_try<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T, String>) -> Result<&T, String> {
    match cell.get() {
        Some(made) => Ok(made),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}

/// Any name, as a part of a file's name.
fn escape(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

impl Modules {
    /// No modules yet.
    pub fn new(surroundings: Surroundings) -> Self {
        Self {
            surroundings,
            outside: Arc::default(),
            sandbox: OnceCell::new(),
            builtin: Default::default(),
            named: Vec::new(),
        }
    }

    /// Loads each module of the section `modules`.
    pub fn read(&mut self, section: &Node) -> Result<(), Problem> {
        for (name, entry) in section.entries()? {
            let mut table = entry.table()?;
            let (path, settings) = (table.required::<Node>("path")?, Settings::read(name, &mut table)?);
            table.finish();
            self.add(self.load(&path.input_path()?).map_err(|message| path.problem(message))?, settings);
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
    pub fn add(&mut self, module: Module, settings: Settings) {
        self.named.push((settings.name.clone(), (module, Settings { world: self.world(), ..settings })));
    }

    /// The module that a node of the configuration names, with the state that it has at `place`.
    pub(crate) fn named(&self, name: &Node, place: &str) -> Result<(Module, Settings), Problem> {
        let (module, mut settings) =
            choose("module", &name.get::<String>()?, &self.named).cloned().map_err(|message| name.problem(message))?;
        let folder = self.surroundings.state_directory.as_ref().filter(|_| self.surroundings.keeps_state);
        settings.world.state_file = folder
            .map(|folder| folder.join("state").join(format!("{}@{}.state", escape(&settings.name), escape(place))));
        Ok((module, settings))
    }

    pub(crate) fn board(&self) -> &Board {
        &self.outside.board
    }

    fn world(&self) -> World {
        World { host: self.host().clone(), outside: self.outside.clone(), state_file: None, rehearsal: None }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &(Module, Settings)> {
        self.named.iter().map(|named| &named.1)
    }

    pub(crate) fn builtin(&self, which: Builtin, name: &str, config: Node) -> Result<(Module, Settings), Problem> {
        let module = get_or_try(&self.builtin[which as usize], || self.compile(BUILTIN[which as usize]));
        let module =
            module.map_err(|reason| Problem::new(format!("can't load the built-in module {name}: {reason}")))?;
        let limits = Limits { memory: BUILTIN_MEMORY_BYTES, call: Some(BUILTIN_DEADLINE), ..Limits::default() };
        Ok((module.clone(), Settings { limits, world: self.world(), ..Settings::new(name, config) }))
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.surroundings.host
    }

    fn compile(&self, wasm: &[u8]) -> Result<Module, String> {
        let Surroundings { compiler, state_directory, .. } = self.surroundings.clone();
        let options = SandboxOptions { compiler, cache: state_directory.map(|folder| folder.join("cache")) };
        let sandbox = get_or_try(&self.sandbox, || Sandbox::new(options).map_err(|error| error.to_string()))?;
        sandbox.load(wasm).map_err(|error| error.to_string())
    }
}
