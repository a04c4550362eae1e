//! The WIT package, as wasmtime generates it.
#![allow(unsafe_code, unreachable_pub, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated code")]

wasmtime::component::bindgen!({ path: "../../wit", world: "processor" });

pub(crate) use self::ccrt::guest::{log, node, registry, types};
pub(crate) use self::exports::ccrt::guest::{lifecycle, messages, numbers, plan};
