//! The guest interface, and bindings for it.

use std::path::Path;

use anyhow::Result;
use include_dir::{Dir, include_dir};
use wit_bindgen_core::wit_parser::{Resolve, WorldId};
use wit_bindgen_core::{Files, WorldGenerator};

use crate::GuestProject;
use crate::project::{unpack, write};

static PACKAGE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../wit");

/// An SDK is compiled against all exports. A component gets those of its kind.
pub(crate) const SDK_WORLD: &str = "sdk";

pub(crate) fn write_package(folder: &Path) -> Result<()> {
    unpack(&PACKAGE, "", folder)?;
    let world =
        format!("world {SDK_WORLD} {{\n    include processor;\n    export aggregate;\n    export collect;\n}}\n");
    write(&folder.join("sdk.wit"), world.as_bytes())
}

pub(crate) fn world(project: &GuestProject, name: &str) -> Result<(Resolve, WorldId)> {
    let mut resolve = Resolve::default();
    let (package, _) = resolve.push_dir(project.support().join("wit"))?;
    let world = resolve.select_world(&[package], Some(name))?;
    Ok((resolve, world))
}

pub(crate) fn generate(project: &GuestProject, mut generator: Box<dyn WorldGenerator>, folder: &Path) -> Result<()> {
    let (mut resolve, world) = world(project, SDK_WORLD)?;
    let mut files = Files::default();
    generator.generate(&mut resolve, world, &mut files)?;
    files.iter().try_for_each(|(name, content)| write(&folder.join(name), content))
}
