//! Creates, opens and builds the project folder of a guest (a WebAssembly module that the runtime runs).

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use include_dir::{Dir, include_dir};

use crate::files::{unpack_embedded, write_if_changed};
use crate::language::GuestLanguage;
use crate::layout::ProjectLayout;
use crate::{c, go, javascript, python, rust, wit};

static SDKS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../guests/sdk");
static TEMPLATES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../guests/templates");

/// The file that marks a folder as a project, and states the project's language and kind.
const MANIFEST_FILE: &str = "ccrt-guest.json";
const MANIFEST_VERSION: u64 = 1;

/// The kinds of guest. Each kind is a world in the WIT.
pub const GUEST_KINDS: [&str; 3] = ["processor", "aggregator", "collector"];

/// A folder with the manifest, the sources and the test cases of one guest. The `runtime guest` commands create, open
/// and build a project through this type.
#[derive(Debug)]
pub struct GuestProject {
    layout: ProjectLayout,
    language: GuestLanguage,
}

impl GuestProject {
    /// Creates a working guest, with test cases, in a folder that is new or empty.
    pub fn create(folder: &Path, language: GuestLanguage, kind: &str) -> Result<Self> {
        let project = Self::new(folder, language, kind)?;
        let has_entries = folder.read_dir().is_ok_and(|mut entries| entries.next().is_some());
        ensure!(!has_entries, "{} isn't empty", folder.display());

        let language_name = language.name();
        let manifest = serde_json::json!({"version": MANIFEST_VERSION, "language": language_name, "kind": kind});
        write_if_changed(&folder.join(MANIFEST_FILE), format!("{manifest:#}\n").as_bytes())?;
        write_if_changed(&folder.join(".gitignore"), b"/.ccrt\n/guest.wasm\n/target\n__pycache__\n")?;

        unpack_embedded(&TEMPLATES, &format!("{language_name}/common"), folder)?;
        unpack_embedded(&TEMPLATES, &format!("{language_name}/{kind}"), folder)?;
        unpack_embedded(&TEMPLATES, &format!("cases/{kind}"), &folder.join("cases"))?;
        project.write_sdk()?;
        Ok(project)
    }

    /// Opens the existing project in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST_FILE);
        let text = fs::read_to_string(&path)
            .with_context(|| format!("can't read {}; `runtime guest new` makes a project", path.display()))?;
        Self::from_manifest(folder, &text).with_context(|| path.display().to_string())
    }

    /// Parses the text of a manifest. The version is checked first, because it decides what the rest means.
    fn from_manifest(folder: &Path, text: &str) -> Result<Self> {
        let without_byte_order_mark = text.trim_start_matches('\u{feff}');
        let manifest: serde_json::Value = serde_json::from_str(without_byte_order_mark)?;
        let version = &manifest["version"];
        ensure!(*version == MANIFEST_VERSION, "this runtime reads version {MANIFEST_VERSION}, not {version}");

        let language_name = manifest["language"].as_str().unwrap_or_default();
        let language = language_name.parse::<GuestLanguage>().map_err(|reason| anyhow!("language: {reason}"))?;
        let kind = manifest["kind"].as_str().unwrap_or_default();
        Self::new(folder, language, kind)
    }

    /// Describes a project without reading or writing its folder. Fails if the kind is unknown.
    fn new(folder: &Path, language: GuestLanguage, kind: &str) -> Result<Self> {
        let folder = std::path::absolute(folder)?;
        let known_kind = GUEST_KINDS.into_iter().find(|known| *known == kind);
        let kind = known_kind.with_context(|| format!("the kind must be one of {}", GUEST_KINDS.join(", ")))?;
        Ok(Self { layout: ProjectLayout { folder, kind }, language })
    }

    /// Returns the language that the guest is written in.
    pub fn language(&self) -> GuestLanguage {
        self.language
    }

    /// Returns the folder for the SDK, the WIT and the bindings. It holds none of the author's files.
    pub fn generated_folder(&self) -> PathBuf {
        self.layout.generated_folder()
    }

    /// Writes this runtime's SDK and WIT into the project, and the bindings that need no external tool.
    fn write_sdk(&self) -> Result<()> {
        unpack_embedded(&SDKS, self.language.name(), &self.generated_folder().join("sdk"))?;
        wit::write_package(&self.generated_folder().join("wit"))?;
        match self.language {
            GuestLanguage::C => c::generate_bindings(&self.layout),
            GuestLanguage::Go => go::generate_bindings(&self.layout),
            GuestLanguage::Rust | GuestLanguage::Python | GuestLanguage::JavaScript => Ok(()),
        }
    }

    /// Writes a Python project's `.ccrt/bindings`, which only editors and type checkers read.
    pub fn generate_python_type_hints(&self) -> Result<()> {
        python::generate_type_hints(&self.layout)
    }

    /// Builds `guest.wasm`, and returns its path. Progress goes to stderr.
    pub fn build(&self) -> Result<PathBuf> {
        self.write_sdk()?;
        let component = match self.language {
            GuestLanguage::Rust => rust::build_project(&self.layout)?,
            GuestLanguage::C => c::build(&self.layout)?,
            GuestLanguage::Go => go::build(&self.layout)?,
            GuestLanguage::Python => python::build(&self.layout)?,
            GuestLanguage::JavaScript => javascript::build(&self.layout)?,
        };

        // The file is replaced atomically, because an agent may be about to read it.
        let temporary_path = self.generated_folder().join("guest.wasm");
        let path = self.layout.folder.join("guest.wasm");
        write_if_changed(&temporary_path, &component)?;
        fs::rename(temporary_path, &path).with_context(|| format!("can't write {}", path.display()))?;
        Ok(path)
    }
}
