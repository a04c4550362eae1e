//! Runs libFuzzer on the target that `CCRT_FUZZ_TARGET` names. `cargo xtask fuzz` builds and runs this program.
#![no_main]
#![expect(clippy::expect_used, reason = "only `cargo xtask fuzz` runs this")]

use std::sync::LazyLock;

use ccrt_fuzz::{FuzzTarget, TARGETS};
use ccrt_sandbox::{COMPILE_COMMAND, Sandbox, SandboxOptions};

/// The fuzz target that `CCRT_FUZZ_TARGET` names.
static TARGET: LazyLock<FuzzTarget> = LazyLock::new(|| {
    let name = std::env::var("CCRT_FUZZ_TARGET").expect("CCRT_FUZZ_TARGET");
    let (_, target) = TARGETS.into_iter().find(|(known, _)| *known == name).expect("there is no such target");
    target
});

/// Loads the WebAssembly module that `CCRT_FUZZ_PUPPET` names, for the target `guest_output`. The sandbox starts this
/// same program as its compiler, and in that case this function compiles and exits.
fn initialize() {
    if std::env::args().nth(1).is_some_and(|command| command == COMPILE_COMMAND) {
        std::process::exit(ccrt_sandbox::serve_compilation().into());
    }

    if let Some(path) = std::env::var_os("CCRT_FUZZ_PUPPET") {
        let options = SandboxOptions { compiler: std::env::current_exe().expect("its own path"), cache: None };
        let wasm = std::fs::read(path).expect("the puppet");
        let module = Sandbox::new(options).and_then(|sandbox| sandbox.load(&wasm)).expect("a guest");
        ccrt_fuzz::use_puppet(module);
    }
}

libfuzzer_sys::fuzz_target!(init: initialize(), |input: &[u8]| {
    TARGET(input);
});
