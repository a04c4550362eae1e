//! The Rust types and traits that wasmtime generates from the guest interface in `wit/`.
//!
//! A *guest* is a running WebAssembly module.
#![allow(unsafe_code, unreachable_pub, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated code")]

// No real guest has all these exports. The world exists so that bindings are generated for each of them.
wasmtime::component::bindgen!({
    path: "../../../wit",
    inline: "
        package ccrt:sandbox;
        world everything {
            include ccrt:guest/sample-processor@1.1.0;
            export ccrt:guest/aggregate@1.1.0;
            export ccrt:guest/collect@1.1.0;
        }",
    additional_derives: [PartialEq],
});

// The host implements these interfaces.
pub(crate) use self::ccrt::guest::{
    capability, commands, files, http, log, node, readings, registry, state, tables, tcp, types,
};
// Guests implement these interfaces.
pub(crate) use self::exports::ccrt::guest::{
    aggregate, collect, lifecycle, messages, numbers, plan, samples, shared_plans, timer,
};

/// The major version of the package `ccrt:guest` in `wit/`.
pub(crate) const MAJOR_VERSION: u32 = 1;

/// The minor version of the package `ccrt:guest` in `wit/`.
pub(crate) const MINOR_VERSION: u32 = 1;
