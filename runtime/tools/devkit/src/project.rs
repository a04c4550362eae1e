//! A guest's folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use include_dir::{Dir, include_dir};

use crate::{c, go, javascript, python, rust, wit};

static SDKS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../guests/sdk");
static TEMPLATES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../guests/templates");

const MANIFEST: &str = "ccrt-guest.json";
const MANIFEST_VERSION: u64 = 1;

/// The kinds of guest, each of which is a world in the WIT.
pub const KINDS: [&str; 3] = ["processor", "aggregator", "collector"];

/// The languages that have an SDK.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum GuestLanguage {
    Rust,
    C,
    Go,
    Python,
    JavaScript,
}

impl GuestLanguage {
    /// Every language.
    pub const ALL: [Self; 5] = [Self::Rust, Self::C, Self::Go, Self::Python, Self::JavaScript];

    /// Its name on the command line, and that of its folders.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::C => "c",
            Self::Go => "go",
            Self::Python => "python",
            Self::JavaScript => "js",
        }
    }

    /// The file that the author starts with.
    pub fn main_file(self) -> &'static str {
        match self {
            Self::Rust => "src/lib.rs",
            Self::C => "guest.c",
            Self::Go => "guest.go",
            Self::Python => "guest.py",
            Self::JavaScript => "guest.js",
        }
    }

    /// Debian's packages with its compiler. Debian 12 has no Go that is new enough.
    pub fn debian_packages(self) -> &'static [&'static str] {
        match self {
            Self::Rust => &rust::DEBIAN_PACKAGES,
            Self::C => &c::DEBIAN_PACKAGES,
            Self::Go => &[],
            Self::Python => &python::DEBIAN_PACKAGES,
            Self::JavaScript => &javascript::DEBIAN_PACKAGES,
        }
    }

    /// Whether its compiler is here. The error says how to install it.
    pub fn check_toolchain(self) -> Result<()> {
        match self {
            Self::Rust => rust::check_toolchain(),
            Self::C => c::compiler().map(drop),
            Self::Go => go::check_toolchain(),
            Self::Python => python::check_toolchain(),
            Self::JavaScript => javascript::check_toolchain(),
        }
    }
}

impl FromStr for GuestLanguage {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|language| language.name() == name);
        known.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// A guest's folder.
#[derive(Debug)]
pub struct GuestProject {
    pub(crate) folder: PathBuf,
    pub(crate) language: GuestLanguage,
    pub(crate) kind: &'static str,
}

fn kind_named(name: &str) -> Result<&'static str> {
    KINDS
        .into_iter()
        .find(|kind| *kind == name)
        .with_context(|| format!("the kind must be one of {}", KINDS.join(", ")))
}

impl GuestProject {
    /// Makes a working guest, with cases, in a folder that is new or empty.
    pub fn create(folder: &Path, language: GuestLanguage, kind: &str) -> Result<Self> {
        let project = Self { folder: std::path::absolute(folder)?, language, kind: kind_named(kind)? };
        ensure!(
            folder.read_dir().map_or(true, |mut entries| entries.next().is_none()),
            "{} isn't empty",
            folder.display()
        );
        let name = language.name();
        let manifest = serde_json::json!({"version": MANIFEST_VERSION, "language": name, "kind": kind});
        write(&folder.join(MANIFEST), format!("{manifest:#}\n").as_bytes())?;
        write(&folder.join(".gitignore"), b"/.ccrt\n/guest.wasm\n/target\n__pycache__\n")?;
        unpack(&TEMPLATES, &format!("{name}/common"), folder)?;
        unpack(&TEMPLATES, &format!("{name}/{kind}"), folder)?;
        unpack(&TEMPLATES, &format!("cases/{kind}"), &folder.join("cases"))?;
        project.lay_out_sdk()?;
        Ok(project)
    }

    /// The project in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        let text = fs::read_to_string(&path)
            .with_context(|| format!("can't read {}; `runtime guest new` makes a project", path.display()))?;
        let read = || {
            let manifest: serde_json::Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
            ensure!(
                manifest["version"] == MANIFEST_VERSION,
                "this runtime reads version {MANIFEST_VERSION}, not {}",
                manifest["version"]
            );
            let text = |key: &str| manifest[key].as_str().unwrap_or_default();
            let language = text("language").parse().or_else(|reason| bail!("language: {reason}"))?;
            Ok(Self { folder: std::path::absolute(folder)?, language, kind: kind_named(text("kind"))? })
        };
        read().with_context(|| path.display().to_string())
    }

    /// The language that it is written in.
    pub fn language(&self) -> GuestLanguage {
        self.language
    }

    /// Where the SDK, the WIT and the bindings go. Nothing in it is the author's.
    pub fn support(&self) -> PathBuf {
        self.folder.join(".ccrt")
    }

    /// Writes this runtime's SDK, and the bindings that need no further tool.
    pub fn lay_out_sdk(&self) -> Result<()> {
        unpack(&SDKS, self.language.name(), &self.support().join("sdk"))?;
        wit::write_package(&self.support().join("wit"))?;
        match self.language {
            GuestLanguage::C => c::generate_bindings(self),
            GuestLanguage::Go => go::generate_bindings(self),
            GuestLanguage::Rust | GuestLanguage::Python | GuestLanguage::JavaScript => Ok(()),
        }
    }

    /// Writes `guest.wasm`, and returns its path. Progress goes to stderr.
    pub fn build(&self) -> Result<PathBuf> {
        self.lay_out_sdk()?;
        let component = match self.language {
            GuestLanguage::Rust => rust::build_project(self),
            GuestLanguage::C => c::build(self),
            GuestLanguage::Go => go::build(self),
            GuestLanguage::Python => python::build(self),
            GuestLanguage::JavaScript => javascript::build(self),
        }?;
        // In one step, since an agent may be about to read it.
        let unfinished = self.support().join("guest.wasm");
        let path = self.folder.join("guest.wasm");
        write(&unfinished, &component)?;
        fs::rename(unfinished, &path).with_context(|| format!("can't write {}", path.display()))?;
        Ok(path)
    }
}

/// Leaves a file alone that has this content, so that compilers see no change.
pub(crate) fn write(path: &Path, content: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == content) {
        return Ok(());
    }
    let written = fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| fs::write(path, content));
    written.with_context(|| format!("can't write {}", path.display()))
}

/// Copies the folder `inside`, if there is one. `NAME.in` stands for a file that tools must not
/// find in the repository.
pub(crate) fn unpack(tree: &Dir<'_>, inside: &str, destination: &Path) -> Result<()> {
    let mut folders: Vec<_> = if inside.is_empty() { vec![tree] } else { tree.get_dir(inside).into_iter().collect() };
    while let Some(folder) = folders.pop() {
        folders.extend(folder.dirs());
        for file in folder.files() {
            let path = destination.join(file.path().strip_prefix(inside)?);
            write(
                &if path.extension().is_some_and(|ending| ending == "in") { path.with_extension("") } else { path },
                file.contents(),
            )?;
        }
    }
    Ok(())
}
