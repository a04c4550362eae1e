//! The WIT package, as wasmtime generates it.
#![allow(unsafe_code, unreachable_pub, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated code")]

wasmtime::component::bindgen!({
    path: "../../../wit",
    inline: "
        package ccrt:sandbox;
        world everything {
            include ccrt:guest/processor@1.0.0;
            export ccrt:guest/aggregate@1.0.0;
            export ccrt:guest/collect@1.0.0;
        }",
});

pub(crate) use self::ccrt::guest::{
    capability, commands, files, http, log, node, readings, registry, state, tcp, types,
};
pub(crate) use self::exports::ccrt::guest::{aggregate, collect, lifecycle, messages, numbers, plan};
