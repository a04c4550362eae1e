//! Turns the bytes of a component into a module, by compiling them or finding their code in the cache.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_system::path_of_open_file;
use sha2::{Digest, Sha256};
use wasmtime::component::Component;

use crate::cache::CompiledModuleCache;
use crate::compile::compile_in_child;
use crate::engine::SandboxEngine;
use crate::{LoadError, Module};

/// The options for creating a [`Sandbox`].
#[derive(Clone, Debug)]
pub struct SandboxOptions {
    /// A program from the same build that compiles a module when it is given
    /// [`COMPILE_COMMAND`](crate::COMPILE_COMMAND).
    pub compiler: PathBuf,
    /// The folder for compiled modules. With `None` or an unusable folder, every load compiles the module anew.
    pub cache: Option<PathBuf>,
}

/// The loader that compiles WebAssembly components into [`Module`]s. Its clones and all their modules share one
/// wasmtime engine.
#[derive(Clone)]
pub struct Sandbox {
    engine: Arc<SandboxEngine>,
    compiler: PathBuf,
    /// The cache of compiled code. `None` means that every load compiles anew.
    cache: Option<Arc<CompiledModuleCache>>,
}

impl Sandbox {
    /// Starts the engine and its threads. A cache that can't be used only causes a warning.
    pub fn new(options: SandboxOptions) -> Result<Self, LoadError> {
        let cache = options.cache.as_deref().and_then(open_cache);
        let engine = SandboxEngine::start().map_err(compiler_error)?;
        Ok(Self { engine: Arc::new(engine), compiler: options.compiler, cache })
    }

    /// Compiles the component `wasm`, or finds its code in the cache, and checks its interface.
    pub fn load(&self, wasm: &[u8]) -> Result<Module, LoadError> {
        check_header(wasm)?;
        let digest = format!("{:x}", Sha256::digest(wasm));
        let component = self.find_or_compile(wasm, &digest)?;
        Module::new(self.engine.clone(), &component, digest, wasm.len())
    }

    fn find_or_compile(&self, wasm: &[u8], digest: &str) -> Result<Component, LoadError> {
        let key = self.cache_key(digest);
        if let Some(component) = self.find_in_cache(&key) {
            return Ok(component);
        }

        let code = compile_in_child(&self.compiler, wasm)?;
        if let Some(component) = self.put_in_cache(&key, &code) {
            return Ok(component);
        }
        #[expect(unsafe_code, reason = "loads native code")]
        // SAFETY: our own compiler has just produced these bytes.
        unsafe { Component::deserialize(&self.engine.wasmtime, code) }.map_err(compiler_error)
    }

    /// Returns the name of a module's file in the cache. It depends on the engine's settings too, because nodes with
    /// different processors may share a home directory.
    fn cache_key(&self, digest: &str) -> String {
        let mut hasher = DefaultHasher::new();
        self.engine.wasmtime.precompile_compatibility_hash().hash(&mut hasher);
        format!("{digest}-{:016x}.cwasm", hasher.finish())
    }

    /// Returns the component under `key` in the cache, or `None` if the cache has no usable file for it.
    fn find_in_cache(&self, key: &str) -> Option<Component> {
        match self.cache.as_ref()?.get(key) {
            Ok(file) => self.map_cached_file(&file),
            Err(error) => {
                if error.kind() != ErrorKind::NotFound {
                    tracing::warn!("ignoring {key} in the cache: {error}");
                }
                None
            }
        }
    }

    /// Stores `code` in the cache, and returns the component mapped from there. Returns `None` if either step fails.
    fn put_in_cache(&self, key: &str, code: &[u8]) -> Option<Component> {
        match self.cache.as_ref()?.put(key, code) {
            Ok(file) => self.map_cached_file(&file),
            Err(error) => {
                tracing::warn!("can't cache a compiled module: {error}");
                None
            }
        }
    }

    /// Maps `file`, which must come from the cache, into memory. That fails where the cache is mounted `noexec`.
    fn map_cached_file(&self, file: &File) -> Option<Component> {
        #[expect(unsafe_code, reason = "loads native code")]
        // SAFETY: the cache gives out only files that nobody else can have written, whose
        // checksum holds or that it has just written, and it never changes a file in place.
        unsafe { Component::deserialize_file(&self.engine.wasmtime, path_of_open_file(file)) }.ok()
    }
}

fn open_cache(folder: &Path) -> Option<Arc<CompiledModuleCache>> {
    match CompiledModuleCache::open(folder) {
        Ok(cache) => Some(Arc::new(cache)),
        Err(error) => {
            tracing::warn!("compiling modules without a cache: {}: {error}", folder.display());
            None
        }
    }
}

/// Refuses a file whose first bytes show that it isn't a component, with a clearer error than the compiler's.
fn check_header(wasm: &[u8]) -> Result<(), LoadError> {
    match wasm.strip_prefix(b"\0asm") {
        None => Err(LoadError::NotWasm),
        // Two bytes of version are followed by two for the "layer", which is 0 in a core module.
        Some([_, _, 0, 0, ..]) => Err(LoadError::CoreModule),
        Some(_) => Ok(()),
    }
}

fn compiler_error(error: wasmtime::Error) -> LoadError {
    LoadError::Compiler(format!("{error:#}"))
}
