//! Describes a WebAssembly component by the names of its imports and exports: the kinds of guest (running module) that
//! it can be started as, and whether this host supports its version of the interface.

use std::fmt;

use crate::LoadError;
use crate::bindings::{MAJOR_VERSION, MINOR_VERSION};
use crate::log::printable;

/// The start of the name of each interface in `wit/`. A whole name is like `ccrt:guest/plan@1.0.0`.
const PACKAGE_PREFIX: &str = "ccrt:guest/";

/// The interfaces whose export decides a guest's kind, each with that kind. Those of one kind are adjacent.
const KIND_INTERFACES: [(&str, GuestKind); 6] = [
    ("plan", GuestKind::Processor),
    ("numbers", GuestKind::Processor),
    ("messages", GuestKind::Processor),
    ("samples", GuestKind::Processor),
    ("aggregate", GuestKind::Aggregator),
    ("collect", GuestKind::Collector),
];

/// The roles in which a module can be started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuestKind {
    /// The guest keeps, drops, changes and adds messages.
    Processor,
    /// The guest derives messages from each interval's samples.
    Aggregator,
    /// The guest reads a source.
    Collector,
}

impl fmt::Display for GuestKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Processor => "processor",
            Self::Aggregator => "aggregator",
            Self::Collector => "collector",
        })
    }
}

/// The facts about a module that can be read from its file without running it. The host uses them to check that the
/// module fits where it is configured, and to identify it to the operator.
#[derive(Clone, Debug)]
pub struct ModuleDescription {
    /// The kinds of guest that the module can be started as. There is at least one.
    pub kinds: Vec<GuestKind>,
    /// The processor interfaces that the module exports, out of `plan`, `numbers`, `messages` and `samples`.
    pub tiers: Vec<&'static str>,
    /// The full names of the interfaces that the module imports.
    pub imports: Vec<String>,
    /// The version of `ccrt:guest` that the module was built for.
    pub version: String,
    /// The length of the file in bytes.
    pub size: usize,
    /// The SHA-256 of the file, in hexadecimal.
    pub digest: String,
}

impl ModuleDescription {
    /// Describes a component by the full names of its imports and exports. Fails unless it is a guest for this host.
    pub(crate) fn new(imports: &[&str], exports: &[&str], digest: String, size: usize) -> Result<Self, LoadError> {
        for name in imports.iter().chain(exports) {
            check_version(name)?;
        }

        let mut kinds = Vec::new();
        let mut tiers = Vec::new();
        for (interface, kind) in KIND_INTERFACES {
            if exported_version(exports, interface).is_none() {
                continue;
            }
            kinds.push(kind);
            if kind == GuestKind::Processor {
                tiers.push(interface);
            }
        }
        kinds.dedup();

        let version = match exported_version(exports, "lifecycle") {
            Some(version) if !kinds.is_empty() => version.to_owned(),
            _ => return Err(missing_exports_error(exports)),
        };
        let imports = imports.iter().copied().map(printable).collect();
        Ok(Self { kinds, tiers, imports, version, size, digest })
    }
}

/// Returns the version in which `exports` has `interface`, such as `plan`, or `None` if it lacks that interface.
pub(crate) fn exported_version<'a>(exports: &[&'a str], interface: &str) -> Option<&'a str> {
    let mut ours = exports.iter().copied().filter_map(split_interface_name);
    let (_, version) = ours.find(|&(exported, _)| exported == interface)?;
    Some(version)
}

/// Splits a full name into the interface and its version. Returns `None` for a name from another package, such as WASI.
fn split_interface_name(name: &str) -> Option<(&str, &str)> {
    let rest = name.strip_prefix(PACKAGE_PREFIX)?;
    Some(rest.split_once('@').unwrap_or((rest, "none")))
}

/// Refuses an interface of `ccrt:guest` from another major version or a later minor version.
fn check_version(name: &str) -> Result<(), LoadError> {
    let Some((_, version)) = split_interface_name(name) else { return Ok(()) };
    let numbers: Vec<_> = version.split('.').map(str::parse::<u32>).collect();
    match numbers[..] {
        [Ok(MAJOR_VERSION), Ok(0..=MINOR_VERSION), Ok(_)] => Ok(()),
        _ => Err(LoadError::Version(printable(version))),
    }
}

fn missing_exports_error(exports: &[&str]) -> LoadError {
    let wanted = KIND_INTERFACES.map(|(interface, _)| interface).join(", ");
    let found = if exports.is_empty() { "nothing".into() } else { printable(&exports.join(", ")) };
    LoadError::Interface(format!(
        "a guest exports {PACKAGE_PREFIX}lifecycle and at least one of {wanted}; this exports {found}"
    ))
}
