//! Lists the languages that a guest (a WebAssembly module that the runtime runs) can be written in.

use std::str::FromStr;

use anyhow::Result;

use crate::{c, go, javascript, python, rust};

/// A programming language that has an SDK for guests.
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
    /// Every language that has an SDK.
    pub const ALL: [Self; 5] = [Self::Rust, Self::C, Self::Go, Self::Python, Self::JavaScript];

    /// Returns the language's name on the command line, which also names its SDK and template folders.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::C => "c",
            Self::Go => "go",
            Self::Python => "python",
            Self::JavaScript => "js",
        }
    }

    /// Returns the path, within a project, of the source file that the author edits first.
    pub fn main_file(self) -> &'static str {
        match self {
            Self::Rust => "src/lib.rs",
            Self::C => "guest.c",
            Self::Go => "guest.go",
            Self::Python => "guest.py",
            Self::JavaScript => "guest.js",
        }
    }

    /// Returns the Debian packages that provide the language's toolchain. The list is empty for Go,
    /// because Debian 12 has no Go that is new enough.
    pub fn debian_packages(self) -> &'static [&'static str] {
        match self {
            Self::Rust => &rust::DEBIAN_PACKAGES,
            Self::C => &c::DEBIAN_PACKAGES,
            Self::Go => &[],
            Self::Python => &python::DEBIAN_PACKAGES,
            Self::JavaScript => &javascript::DEBIAN_PACKAGES,
        }
    }

    /// Checks that the language's toolchain is installed. The error says how to install it.
    pub fn check_toolchain(self) -> Result<()> {
        match self {
            Self::Rust => rust::check_toolchain(),
            Self::C => c::c_compiler().map(drop),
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
