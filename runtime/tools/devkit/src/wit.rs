//! Embeds the WIT package that defines the guest interface, and generates bindings for it.
//!
//! A *guest* is a WebAssembly module that the runtime runs. Its *kind* is processor, aggregator or collector.

use std::path::Path;

use anyhow::Result;
use include_dir::{Dir, include_dir};
use wit_bindgen_core::wit_parser::{Resolve, WorldId};
use wit_bindgen_core::{Files, WorldGenerator};

use crate::files::{unpack_embedded, write_if_changed};
use crate::layout::ProjectLayout;

static WIT_PACKAGE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../../wit");

/// The name of the world with the exports of every kind of guest. An SDK is compiled against this
/// world, while a finished component has only the exports of its own kind.
pub(crate) const SDK_WORLD: &str = "sdk";

/// Writes the WIT package to `folder`, and adds the [`SDK_WORLD`].
pub(crate) fn write_package(folder: &Path) -> Result<()> {
    unpack_embedded(&WIT_PACKAGE, "", folder)?;

    let items = "    include sample-processor;\n    export aggregate;\n    export collect;\n";
    let world = format!("world {SDK_WORLD} {{\n{items}}}\n");
    write_if_changed(&folder.join("sdk.wit"), world.as_bytes())
}

/// Parses the project's copy of the WIT package, and looks up the world with this name.
pub(crate) fn load_world(project: &ProjectLayout, name: &str) -> Result<(Resolve, WorldId)> {
    let mut resolve = Resolve::default();
    let (package, _) = resolve.push_dir(project.generated_folder().join("wit"))?;
    let world = resolve.select_world(&[package], Some(name))?;
    Ok((resolve, world))
}

/// Writes one language's bindings for the [`SDK_WORLD`] to `folder`.
pub(crate) fn generate_bindings(
    project: &ProjectLayout,
    mut generator: Box<dyn WorldGenerator>,
    folder: &Path,
) -> Result<()> {
    let (mut resolve, world) = load_world(project, SDK_WORLD)?;
    let mut files = Files::default();
    generator.generate(&mut resolve, world, &mut files)?;

    for (name, content) in files.iter() {
        write_if_changed(&folder.join(name), content)?;
    }
    Ok(())
}
