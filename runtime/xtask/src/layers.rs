//! Checks the direction of the dependencies between the crates under `runtime/`.
//!
//! A crate's folder decides its layer. `node` and `server` both depend on `wasm` and `common`, and never
//! on each other, so that a change to a collector rebuilds no server crate. Dev and build dependencies
//! count too. Crates outside `runtime/`, such as the benchmarks and the guests, belong to no layer and
//! aren't restricted.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::metadata::{CargoMetadata, CargoPackage};
use crate::paths::repository_root;

/// A folder directly under `runtime/`, with the rule for the crates in it.
struct CrateLayer {
    name: &'static str,
    /// The layers that this layer's crates may depend on.
    may_depend_on: &'static [&'static str],
}

const LAYERS: &[CrateLayer] = &[
    CrateLayer { name: "common", may_depend_on: &["common"] },
    CrateLayer { name: "wasm", may_depend_on: &["wasm", "common"] },
    CrateLayer { name: "node", may_depend_on: &["node", "wasm", "common"] },
    CrateLayer { name: "server", may_depend_on: &["server", "wasm", "common"] },
    CrateLayer { name: "tools", may_depend_on: &["tools", "wasm", "common"] },
    CrateLayer { name: "cli", may_depend_on: &["cli", "node", "server", "tools", "wasm", "common"] },
    CrateLayer { name: "xtask", may_depend_on: &["xtask", "node", "server", "tools", "wasm", "common"] },
];

/// Fails with a list of every dependency that points the wrong way, and of every crate in an unknown layer.
pub(crate) fn check() -> Result<()> {
    let metadata = CargoMetadata::load(&repository_root(), &["--no-deps"])?;
    let violations = find_violations(&metadata);
    ensure!(violations.is_empty(), "these crates break the layering of runtime/:\n{}", violations.join("\n"));
    Ok(())
}

/// Returns one sentence for each violation, in alphabetical order.
fn find_violations(metadata: &CargoMetadata) -> Vec<String> {
    let runtime_folder = metadata.workspace_root.join("runtime");
    let mut violations = Vec::new();
    for package in &metadata.packages {
        violations.extend(violations_of_package(package, &runtime_folder));
    }

    // A manifest may name one crate both as a normal and as a dev dependency.
    violations.sort();
    violations.dedup();
    violations
}

fn violations_of_package(package: &CargoPackage, runtime_folder: &Path) -> Vec<String> {
    let Some(layer_name) = layer_name_of(&package.folder(), runtime_folder) else { return Vec::new() };
    let Some(layer) = LAYERS.iter().find(|layer| layer.name == layer_name) else {
        let known_names: Vec<_> = LAYERS.iter().map(|layer| layer.name).collect();
        return vec![format!(
            "{} is in runtime/{layer_name}, which is none of the layers {}",
            package.name,
            known_names.join(", ")
        )];
    };

    let mut violations = Vec::new();
    for dependency in &package.dependencies {
        if let Some(folder) = &dependency.path
            && let Some(dependency_layer) = layer_name_of(folder, runtime_folder)
            && !layer.may_depend_on.contains(&dependency_layer.as_str())
        {
            violations.push(format!(
                "{} ({layer_name}) depends on {} ({dependency_layer}), but {layer_name} may depend only on {}",
                package.name,
                dependency.name,
                layer.may_depend_on.join(", ")
            ));
        }
    }
    violations
}

/// Returns the name of the folder directly under `runtime/` that holds a crate, or `None` if the crate
/// is outside `runtime/`.
fn layer_name_of(crate_folder: &Path, runtime_folder: &Path) -> Option<String> {
    let relative = crate_folder.strip_prefix(runtime_folder).ok()?;
    Some(relative.iter().next().unwrap_or_default().to_string_lossy().into_owned())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::find_violations;

    fn crate_name(folder: &str) -> &str {
        folder.rsplit('/').next().unwrap()
    }

    /// Describes a dependency on the crate in `folder`, as `cargo metadata` does.
    fn dependency(folder: &str, kind: Option<&str>) -> Value {
        json!({"name": crate_name(folder), "kind": kind, "path": format!("/repo/{folder}")})
    }

    /// Returns the violations of a workspace whose only crate is in `folder`.
    fn violations(folder: &str, dependencies: &[Value]) -> Vec<String> {
        let package = json!({
            "name": crate_name(folder),
            "version": "0.1.0",
            "authors": [],
            "manifest_path": format!("/repo/{folder}/Cargo.toml"),
            "dependencies": dependencies,
        });
        let metadata = json!({"workspace_root": "/repo", "packages": [package]});
        find_violations(&serde_json::from_value(metadata).unwrap())
    }

    #[test]
    fn each_layer_may_depend_only_on_the_layers_of_its_rule() {
        let folders = ["common/a", "wasm/a", "node/a", "server/a", "tools/a", "cli", "xtask"];
        // Each row is a crate. Its columns say which of `folders` that crate may depend on.
        let table = [
            ("common/b", "x......"),
            ("wasm/b", "xx....."),
            ("node/b", "xxx...."),
            ("server/b", "xx.x..."),
            ("tools/b", "xx..x.."),
            ("cli", "xxxxxx."),
            ("xtask", "xxxxx.x"),
        ];
        for (from, marks) in table {
            for (to, mark) in folders.into_iter().zip(marks.chars()) {
                let found = violations(&format!("runtime/{from}"), &[dependency(&format!("runtime/{to}"), None)]);
                assert_eq!(found.is_empty(), mark == 'x', "{from} -> {to}: {found:?}");
            }
        }
    }

    #[test]
    fn a_violation_names_both_crates_and_the_rule_once() {
        let dependencies = [dependency("runtime/node/agent", None), dependency("runtime/node/agent", Some("dev"))];
        assert_eq!(
            violations("runtime/server/store", &dependencies),
            ["store (server) depends on agent (node), but server may depend only on server, wasm, common"]
        );
    }

    #[test]
    fn dev_and_build_dependencies_count() {
        for kind in ["dev", "build"] {
            let found = violations("runtime/common/config", &[dependency("runtime/wasm/sandbox", Some(kind))]);
            assert_eq!(found.len(), 1, "{kind}");
        }
    }

    #[test]
    fn crates_outside_the_runtime_are_free() {
        let both_sides = [dependency("runtime/node/agent", None), dependency("runtime/server/store", None)];
        assert!(violations("benches", &both_sides).is_empty());
        assert!(violations("tests/fuzz", &both_sides).is_empty());

        let outside = [dependency("guests/builtin/expr", None), json!({"name": "serde", "kind": null})];
        assert!(violations("runtime/common/config", &outside).is_empty());
    }

    #[test]
    fn a_crate_in_an_unknown_folder_is_a_violation() {
        assert_eq!(
            violations("runtime/extras/gadget", &[]),
            ["gadget is in runtime/extras, which is none of the layers common, wasm, node, server, tools, cli, xtask"]
        );
    }
}
