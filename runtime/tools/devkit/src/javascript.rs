//! Builds guests (WebAssembly modules that the runtime runs) that are written in JavaScript.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::commands::{find_program, run_step};
use crate::files::write_if_changed;
use crate::layout::ProjectLayout;
use crate::tool_cache;

pub(crate) const DEBIAN_PACKAGES: [&str; 2] = ["nodejs", "npm"];

/// The npm packages that build a guest. The engine is QuickJS, because the bindings of componentize-js
/// never free the values that cross the component's boundary.
const BUILD_TOOLS: [&str; 2] = ["componentize-qjs@0.5.0", "esbuild@0.25.12"];

/// The end of an import from the first version of the WIT package, and from the present one, as esbuild writes them.
const FIRST_VERSION_SUFFIX: &str = "@1.0.0\";";
const PRESENT_VERSION_SUFFIX: &str = "@1.1.0\";";

/// Fails with installation advice unless Node.js and npm are installed.
pub(crate) fn check_toolchain() -> Result<()> {
    ensure!(
        find_program("node").is_some() && find_program("npm").is_some(),
        "there is no Node.js with npm. On Debian, run\n    apt-get install {}",
        DEBIAN_PACKAGES.join(" ")
    );
    Ok(())
}

/// Returns the folder with the programs of these npm packages. The first call installs the packages
/// in the user's cache.
pub fn npm_tools(packages: &[&str]) -> Result<PathBuf> {
    let folder = tool_cache::install_once(packages, |folder| {
        let mut npm = Command::new("npm");
        npm.args(["install", "--save-exact", "--no-audit", "--no-fund", "--loglevel=error"]);
        npm.arg("--prefix").arg(folder).args(packages);
        run_step(&format!("Installing {}", packages.join(" ")), &mut npm)
    })?;
    Ok(folder.join("node_modules/.bin"))
}

/// Bundles the author's sources with the SDK, and returns a component of that bundle and the engine.
pub(crate) fn build(project: &ProjectLayout) -> Result<Vec<u8>> {
    let programs = npm_tools(&BUILD_TOOLS)?;

    let mut esbuild = Command::new(programs.join("esbuild"));
    esbuild.current_dir(&project.folder);
    esbuild.args([".ccrt/sdk/exports.js", "--bundle", "--format=esm", "--log-level=warning"]);
    esbuild.args(["--external:ccrt:guest/*", "--outfile=.ccrt/bundle.js"]);
    esbuild.args(["--alias:ccrt=./.ccrt/sdk/ccrt.js", "--alias:ccrt-author=./guest.js"]);
    run_step("Bundling", &mut esbuild)?;

    let bundle_path = project.generated_folder().join("bundle.js");
    let bundle = std::fs::read_to_string(&bundle_path)?;
    write_if_changed(&bundle_path, upgrade_imports(&bundle).as_bytes())?;

    let mut componentize = Command::new(programs.join("componentize-qjs"));
    componentize.current_dir(&project.folder);
    componentize.args(["--sync", "--js=.ccrt/bundle.js", "--wit=.ccrt/wit", "--output=.ccrt/component.wasm"]);
    componentize.args(["--world", project.world()]);
    run_step("Compiling", &mut componentize)?;

    Ok(std::fs::read(project.generated_folder().join("component.wasm"))?)
}

/// Returns the bundle with its imports of `ccrt:guest/...@1.0.0` changed to the present version. The package has only
/// grown since then, but the engine looks an interface up by its exact name.
fn upgrade_imports(bundle: &str) -> String {
    let mut upgraded = String::with_capacity(bundle.len());
    for line in bundle.lines() {
        let is_import = line.starts_with("import ") || line.starts_with("} from ");
        match line.strip_suffix(FIRST_VERSION_SUFFIX) {
            Some(start) if is_import && start.contains("\"ccrt:guest/") => {
                upgraded.push_str(start);
                upgraded.push_str(PRESENT_VERSION_SUFFIX);
            }
            _ => upgraded.push_str(line),
        }
        upgraded.push('\n');
    }
    upgraded
}
