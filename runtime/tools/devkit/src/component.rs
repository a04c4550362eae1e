//! From a compiler's output to a component.

use anyhow::{Context, Result};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::ComponentEncoder;

/// Wraps a core module for WASI preview 1, which carries its world's metadata. A component stays
/// as it is.
pub(crate) fn wrap(wasm: Vec<u8>) -> Result<Vec<u8>> {
    if wasm.get(6) == Some(&1) {
        return Ok(wasm);
    }
    let encode = || {
        let mut encoder = ComponentEncoder::default();
        encoder.validate(true).module(&wasm)?;
        encoder.adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER)?.encode()
    };
    encode().context("can't make a component of the compiler's output")
}

/// Wraps a core module that has every export, as a component with those of the project's kind.
pub(crate) fn wrap_as_kind(project: &crate::GuestProject, mut wasm: Vec<u8>) -> Result<Vec<u8>> {
    let (resolve, world) = crate::wit::world(project, project.kind)?;
    wit_component::embed_component_metadata(&mut wasm, &resolve, world, wit_component::StringEncoding::UTF8)?;
    wrap(wasm)
}
