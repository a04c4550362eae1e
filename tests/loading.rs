//! Tests the errors for files that aren't guests, and the cache of compiled guests.
//!
//! A guest is a running WebAssembly module. Its file must be a component that exports ccrt's interface.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::{FinishedRun, TestDirectory, guest_path};

#[test]
fn a_file_that_is_no_guest_gets_a_message_that_says_why() {
    let real = fs::read(guest_path("first")).unwrap();
    let replaced = |from: &str, to: &str| {
        let mut bytes = real.clone();
        for at in (0..real.len()).filter(|&at| real[at..].starts_with(from.as_bytes())) {
            bytes[at..at + to.len()].copy_from_slice(to.as_bytes());
        }
        bytes
    };
    let exporting = |names: [&str; 2]| {
        let exports = names.map(|name| format!(r#"(export "ccrt:guest/{name}@1.0.0" (instance $empty))"#)).concat();
        wat::parse_str(format!("(component (instance $empty) {exports})")).unwrap()
    };

    for (bytes, complaint) in [
        (b"#!/bin/sh".to_vec(), "it isn't WebAssembly"),
        (Vec::new(), "it isn't WebAssembly"),
        (wat::parse_str("(module)").unwrap(), "it is a core WebAssembly module, not a component"),
        (real[..real.len() / 2].to_vec(), "it isn't a valid component"),
        (
            wat::parse_str("(component)").unwrap(),
            "it has the wrong interface: a guest exports ccrt:guest/lifecycle and",
        ),
        (exporting(["lifecycle", "other"]), "this exports ccrt:guest/lifecycle@1.0.0, ccrt:guest/other@1.0.0"),
        (exporting(["lifecycle", "plan"]), "it has the wrong interface"),
        (replaced("wasi:cli/exit", "wasi:cli/quit"), "wasi:cli/quit"),
        (
            replaced("@1.1.0", "@2.0.0"),
            "it was built for version 2.0.0 of the interface ccrt:guest, and this runtime has 1.1",
        ),
        (replaced("@1.1.0", "@1.9.0"), "it was built for version 1.9.0"),
    ] {
        TestDirectory::new()
            .write("m.wasm", bytes)
            .process(&["--module", "m.wasm"], "")
            .expect(2, &["can't load m.wasm: ", complaint]);
    }
}

#[test]
fn the_cache_is_used_only_when_it_is_whole_and_ours() {
    let dir = TestDirectory::new();
    dir.write("in.lp", "m a=1,b=2 0");
    // Processes the input with `state` as the state directory, and expects each of `warnings`, or silence.
    let run = |state: &str, warnings: &[&str]| {
        let mut command = dir.command(&["process", "--module", guest_path("first"), "in.lp"]);
        let run = FinishedRun::of(command.env("STATE_DIRECTORY", dir.path(state)));
        assert_eq!(
            (&*run.stdout, run.stderr.is_empty()),
            ("m_a value=1 0\nm_b value=2 0\n", warnings.is_empty()),
            "{run:?}"
        );
        run.expect(0, warnings);
    };

    run("state", &[]);
    let file = dir.path("state/cache").read_dir().unwrap().next().unwrap().unwrap().path();
    let first = file.metadata().unwrap().ino();
    let mut code = fs::read(&file).unwrap();
    run("state", &[]);
    assert_eq!(file.metadata().unwrap().ino(), first, "it was compiled again");

    code[5000] ^= 1;
    fs::write(&file, code).unwrap();
    run("state", &["it is damaged"]);
    run("state", &[]);

    fs::set_permissions(&file, fs::Permissions::from_mode(0o666)).unwrap();
    run("state", &["others can write to it"]);
    fs::set_permissions(dir.path("state/cache"), fs::Permissions::from_mode(0o777)).unwrap();
    run("state", &["without a cache", "others can write to it"]);
    run("in.lp", &["without a cache"]);
}
