//! A component that is compiled, and whose interface is ours.

use std::sync::Arc;

use wasmtime::component::{Component, InstancePre};

use crate::Sandbox;
use crate::bindings::{aggregate, collect, lifecycle, messages, numbers, plan};
use crate::host::HostState;
use crate::log::printable;

const PACKAGE: &str = "ccrt:guest/";

/// The major and minor version of the package in `wit/`.
const VERSION: (u32, u32) = (1, 0);

/// The interfaces that make a guest one of a kind.
const ROLES: [(&str, GuestKind); 5] = [
    ("plan", GuestKind::Processor),
    ("numbers", GuestKind::Processor),
    ("messages", GuestKind::Processor),
    ("aggregate", GuestKind::Aggregator),
    ("collect", GuestKind::Collector),
];

/// The kinds of guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each has the type of the same name")]
pub enum GuestKind {
    Processor,
    Aggregator,
    Collector,
}

impl std::fmt::Display for GuestKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What a module is, as far as its file tells.
#[derive(Clone, Debug)]
pub struct ModuleDescription {
    /// There is at least one.
    pub kinds: Vec<GuestKind>,
    /// The tiers that it has as a processor.
    pub tiers: Vec<&'static str>,
    /// The interfaces that it imports.
    pub imports: Vec<String>,
    /// The version of `ccrt:guest` that it was built for.
    pub version: String,
    /// The file's length.
    pub size: usize,
    /// The file's SHA-256, in hexadecimal.
    pub digest: String,
}

/// Why a file can't be run.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum LoadError {
    #[error("it isn't WebAssembly; expected a component, such as guest.wasm")]
    NotWasm,
    #[error("it is a core WebAssembly module, not a component; build it for the component model")]
    CoreModule,
    #[error("it isn't a valid component: {0}")]
    Invalid(String),
    #[error("it was built for version {0} of the interface ccrt:guest, and this runtime has {major}.{minor}", major = VERSION.0, minor = VERSION.1)]
    Version(String),
    #[error("it has the wrong interface: {0}")]
    Interface(String),
    #[error("the compiler failed: {0}")]
    Compiler(String),
}

pub(crate) fn check_header(wasm: &[u8]) -> Result<(), LoadError> {
    match wasm.strip_prefix(b"\0asm") {
        None => Err(LoadError::NotWasm),
        Some([_, _, 0, 0, ..]) => Err(LoadError::CoreModule),
        Some(_) => Ok(()),
    }
}

/// A guest's code. Cheap to clone.
#[derive(Clone)]
pub struct Module(pub(crate) Arc<Loaded>);

pub(crate) struct Loaded {
    pub(crate) sandbox: Sandbox,
    pub(crate) prepared: InstancePre<HostState>,
    pub(crate) lifecycle: lifecycle::GuestIndices,
    pub(crate) plan: Option<plan::GuestIndices>,
    pub(crate) numbers: Option<numbers::GuestIndices>,
    pub(crate) messages: Option<messages::GuestIndices>,
    pub(crate) aggregate: Option<aggregate::GuestIndices>,
    pub(crate) collect: Option<collect::GuestIndices>,
    description: ModuleDescription,
}

impl Module {
    /// What the module is.
    pub fn description(&self) -> &ModuleDescription {
        &self.0.description
    }

    pub(crate) fn new(sandbox: Sandbox, component: &Component, digest: String, size: usize) -> Result<Self, LoadError> {
        let shape = component.component_type();
        let engine = &sandbox.0.engine;
        let exports: Vec<_> = shape.exports(engine).map(|export| export.0).collect();
        let imports: Vec<_> = shape.imports(engine).map(|import| import.0).collect();
        imports.iter().chain(&exports).copied().try_for_each(check_version)?;

        let version_of = |interface: &str| {
            exports.iter().filter_map(|name| split(name)).find(|parts| parts.0 == interface).map(|parts| parts.1)
        };
        let has = |interface: &str| version_of(interface).is_some();
        let roles = || ROLES.into_iter().filter(|role| has(role.0));
        let mut kinds: Vec<_> = roles().map(|role| role.1).collect();
        kinds.dedup();
        let Some(version) = version_of("lifecycle").filter(|_| !kinds.is_empty()) else {
            let found = if exports.is_empty() { "nothing".into() } else { printable(&exports.join(", ")) };
            let wanted = format!(
                "a guest exports {PACKAGE}lifecycle and at least one of {}",
                ROLES.map(|role| role.0).join(", ")
            );
            return Err(LoadError::Interface(format!("{wanted}; this exports {found}")));
        };
        let tiers = roles().filter(|role| role.1 == GuestKind::Processor).map(|role| role.0).collect();
        let imports = imports.into_iter().map(printable).collect();
        let description = ModuleDescription { kinds, tiers, imports, version: version.to_owned(), size, digest };
        let link = || -> wasmtime::Result<Loaded> {
            let prepared = sandbox.0.linker.instantiate_pre(component)?;
            Ok(Loaded {
                lifecycle: lifecycle::GuestIndices::new(&prepared)?,
                plan: has("plan").then(|| plan::GuestIndices::new(&prepared)).transpose()?,
                numbers: has("numbers").then(|| numbers::GuestIndices::new(&prepared)).transpose()?,
                messages: has("messages").then(|| messages::GuestIndices::new(&prepared)).transpose()?,
                aggregate: has("aggregate").then(|| aggregate::GuestIndices::new(&prepared)).transpose()?,
                collect: has("collect").then(|| collect::GuestIndices::new(&prepared)).transpose()?,
                description,
                prepared,
                sandbox: sandbox.clone(),
            })
        };
        link()
            .map(|loaded| Self(Arc::new(loaded)))
            .map_err(|error| LoadError::Interface(printable(&format!("{error:#}"))))
    }
}

/// The interface and the version in one of our package's names.
fn split(name: &str) -> Option<(&str, &str)> {
    name.strip_prefix(PACKAGE).map(|rest| rest.split_once('@').unwrap_or((rest, "none")))
}

fn check_version(name: &str) -> Result<(), LoadError> {
    let Some((_, version)) = split(name) else { return Ok(()) };
    match version.split('.').map(str::parse::<u32>).collect::<Vec<_>>()[..] {
        [Ok(major), Ok(minor), Ok(_)] if major == VERSION.0 && (major, minor) <= VERSION => Ok(()),
        _ => Err(LoadError::Version(printable(version))),
    }
}
