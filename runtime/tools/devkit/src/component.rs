//! Turns a compiler's output into a WebAssembly component.
//!
//! A *guest* is a component that the runtime runs. Its *kind* is processor, aggregator or collector.

use anyhow::{Context, Result};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::{ComponentEncoder, StringEncoding};

use crate::layout::ProjectLayout;
use crate::wit;

/// The offset of the layer field in a WebAssembly header. It is 0 in a core module and 1 in a component.
const LAYER_OFFSET: usize = 6;

/// Wraps a core module for WASI preview 1 in a component. The module must carry its world's metadata.
/// If `wasm` is a component already, it is returned unchanged.
pub(crate) fn wrap(wasm: Vec<u8>) -> Result<Vec<u8>> {
    let is_component = wasm.get(LAYER_OFFSET) == Some(&1);
    if is_component {
        return Ok(wasm);
    }
    encode_with_wasi_adapter(&wasm).context("can't make a component of the compiler's output")
}

/// Wraps a core module that has the exports of every kind of guest. The component has only the exports
/// of the project's kind.
pub(crate) fn wrap_for_project(project: &ProjectLayout, mut core_module: Vec<u8>) -> Result<Vec<u8>> {
    let (resolve, world) = wit::load_world(project, project.world())?;
    wit_component::embed_component_metadata(&mut core_module, &resolve, world, StringEncoding::UTF8)?;
    wrap(core_module)
}

fn encode_with_wasi_adapter(core_module: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = ComponentEncoder::default();
    encoder.validate(true).module(core_module)?;
    encoder.adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)?.encode()
}
