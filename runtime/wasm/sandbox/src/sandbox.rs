//! What all guests share.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_system::path_of;
use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::{Component, HasSelf, Linker};

use crate::cache::Cache;
use crate::host::HostState;
use crate::watchdog::Watchdog;
use crate::{LoadError, Module, bindings, compile, module, wasi};

/// How to set up a [`Sandbox`].
#[derive(Clone, Debug)]
pub struct SandboxOptions {
    /// A program that answers [`COMPILE_COMMAND`](crate::COMPILE_COMMAND), from the same build.
    pub compiler: PathBuf,
    /// Where to keep compiled modules. Without a usable folder, each start compiles them anew.
    pub cache: Option<PathBuf>,
}

/// Loads modules. Clones share one engine.
#[derive(Clone)]
pub struct Sandbox(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) engine: Engine,
    pub(crate) linker: Linker<HostState>,
    pub(crate) watchdog: Watchdog,
    /// Runs timers and sockets. Left to itself, WASI would start a thread for each core.
    pub(crate) runtime: tokio::runtime::Runtime,
    compiler: PathBuf,
    cache: Option<Cache>,
}

impl Sandbox {
    /// Starts the engine.
    pub fn new(options: SandboxOptions) -> Result<Self, LoadError> {
        let SandboxOptions { compiler, cache } = options;
        let cache = cache.and_then(|folder| {
            let warn = |error: &_| tracing::warn!("compiling modules without a cache: {}: {error}", folder.display());
            Cache::open(&folder).inspect_err(warn).ok()
        });
        let start = || -> wasmtime::Result<Shared> {
            let engine = compile::engine()?;
            let mut linker = Linker::new(&engine);
            wasi::add_to_linker(&mut linker)?;
            bindings::Everything::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .thread_name("sandbox-io")
                .enable_all()
                .build()?;
            Ok(Shared { watchdog: Watchdog::start(engine.clone())?, engine, linker, runtime, compiler, cache })
        };
        start().map(|shared| Self(Arc::new(shared))).map_err(|error| LoadError::Compiler(format!("{error:#}")))
    }

    /// Compiles a component, or finds it in the cache, and checks its interface.
    pub fn load(&self, wasm: &[u8]) -> Result<Module, LoadError> {
        module::check_header(wasm)?;
        let digest = format!("{:x}", Sha256::digest(wasm));
        Module::new(self.clone(), &self.component(wasm, &digest)?, digest, wasm.len())
    }

    fn component(&self, wasm: &[u8], digest: &str) -> Result<Component, LoadError> {
        let Shared { engine, compiler, cache, .. } = &*self.0;
        // Nodes with different processors may share a home directory.
        let mut settings = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut settings);
        let key = format!("{digest}-{:016x}.cwasm", settings.finish());

        #[expect(unsafe_code, reason = "loads native code")]
        // SAFETY: the cache gives out only files that nobody else can have written, whose
        // checksum holds or that it has just written, and it never changes a file in place.
        let map = |file: std::fs::File| unsafe { Component::deserialize_file(engine, path_of(&file)) }.ok();
        match cache.as_ref().map(|cache| cache.get(&key)) {
            Some(Ok(file)) => {
                if let Some(component) = map(file) {
                    return Ok(component);
                }
            }
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                tracing::warn!("ignoring {key} in the cache: {error}")
            }
            _ => {}
        }
        let code = compile::compile(compiler, wasm)?;
        let warn = |error: &_| tracing::warn!("can't cache a compiled module: {error}");
        // Mapping fails where the cache is mounted `noexec`.
        if let Some(component) =
            cache.as_ref().and_then(|cache| cache.put(&key, &code).inspect_err(warn).ok()).and_then(map)
        {
            return Ok(component);
        }
        #[expect(unsafe_code, reason = "loads native code")]
        // SAFETY: our own compiler has just produced these bytes.
        unsafe { Component::deserialize(engine, code) }.map_err(|error| LoadError::Compiler(format!("{error:#}")))
    }
}
