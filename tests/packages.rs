//! Tests the .deb, the .rpm and the tarball, each unpacked outside the checkout and used by an ordinary user.
//!
//! A slim package has only the agent. A round is one call of each collector, and a guest is a running WebAssembly
//! module.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use crate::lines::parse;
use crate::support::{FinishedRun, RUNTIME_BINARY, TestDirectory, repository_path};

/// The user and group id that the scripts run with when the test itself is root.
const NOBODY: u32 = 65534;

/// A package that is unpacked into a temporary directory, where tests use it as if it were installed.
struct UnpackedPackage {
    /// The directory with the package's files, and with the user's home in `home`.
    dir: TestDirectory,
    /// The prefix under which the package expects to be installed, such as `/usr`.
    prefix: &'static str,
    /// The folder in `dir` that stands for `prefix`.
    prefix_folder: PathBuf,
}

/// Runs a Bash script with `file` as its `$0`, asserts that it succeeds, and returns its output.
fn shell(dir: &TestDirectory, script: &str, file: &Path) -> String {
    let mut command = dir.command_of("bash", &["-o", "pipefail", "-ec", script]);
    FinishedRun::of(command.arg(file)).expect(0, &[]).stdout
}

impl UnpackedPackage {
    /// Unpacks `package` with the tool that its extension calls for.
    fn unpack(package: &Path) -> Self {
        let dir = TestDirectory::new();
        let (unpack, prefix) = match package.extension().unwrap().to_str().unwrap() {
            "deb" => (r#"dpkg-deb --extract "$0" ."#, "/usr"),
            "rpm" => (r#"rpm2cpio "$0" | cpio --extract --make-directories --no-absolute-filenames"#, "/usr"),
            _ => (r#"mkdir -p usr/local; tar -xf "$0" -C usr/local --strip-components=1"#, "/usr/local"),
        };
        shell(&dir, &format!("umask 022; {unpack}; mkdir -m 777 home"), package);
        std::fs::set_permissions(dir.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        Self { prefix_folder: dir.path(&prefix[1..]), dir, prefix }
    }

    /// Runs a script as an ordinary user, in that user's home, and returns its output. `$PREFIX` is the installation's
    /// folder.
    #[track_caller]
    fn as_user(&self, script: &str) -> String {
        let mut command = self.dir.command_of("bash", &["-o", "pipefail", "-ec", script]);
        command
            .current_dir(self.dir.path("home"))
            .env("HOME", self.dir.path("home"))
            .env("PREFIX", &self.prefix_folder);
        command.env("PATH", format!("{}/bin:/usr/local/bin:/usr/bin:/bin", self.prefix_folder.display()));
        for name in ["CARGO_TARGET_DIR", "STATE_DIRECTORY", "XDG_CACHE_HOME", "XDG_STATE_HOME"] {
            command.env_remove(name);
        }
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        FinishedRun::of(&mut command).expect(0, &[]).stdout
    }

    /// Asserts that the installed binary runs one round.
    fn check_the_agent(&self) {
        self.dir.write("home/c.json", r#"{"collectors": {"loadavg": {}}, "sinks": {"out": {"type": "stdout"}}}"#);
        std::fs::set_permissions(self.dir.path("home/c.json"), PermissionsExt::from_mode(0o644)).unwrap();
        let lines = self.as_user("runtime run --config c.json --once");
        assert!(parse(&lines).iter().any(|message| message.series().name() == "load_one"), "{lines}");
    }

    /// Asserts that the systemd units are valid, and that a slim package has only the agent's unit and no server.
    fn check_the_units(&self, is_slim: bool) {
        let units: Vec<_> = self.prefix_folder.join("lib/systemd/system").read_dir().unwrap().flatten().collect();
        assert_eq!(units.len(), if is_slim { 1 } else { 4 });

        for unit in units {
            let name = unit.file_name().into_string().unwrap();
            let text = std::fs::read_to_string(unit.path()).unwrap();
            let start = format!("ExecStart={}/bin/runtime ", self.prefix);
            assert!(text.contains(&start), "{text}");

            // systemd-analyze demands that the program exists.
            self.dir.write(
                &name,
                text.replace(&start, &format!("ExecStart={}/bin/runtime ", self.prefix_folder.display())),
            );
            let run = FinishedRun::of(
                &mut self.dir.command_of("systemd-analyze", &["verify", "--man=no", &format!("./{name}")]),
            );
            assert!(run.code == Some(0) && !run.stderr.contains(&name), "{run:?}");
        }
        assert_eq!(self.as_user("runtime --help").contains("\n  server "), !is_slim);
    }

    /// Asserts that the manual pages, shell completions, documents and licence notices are installed and usable.
    fn check_the_help(&self) {
        let page = self.as_user("MANWIDTH=200 man --local-file $PREFIX/share/man/man1/runtime-guest-new.1.gz");
        assert!(page.contains("--lang"), "{page}");

        let complete = "COMP_WORDS=(runtime tes) COMP_CWORD=1; _runtime runtime tes runtime; echo ${COMPREPLY[@]}";
        let offered = self.as_user(&format!(". $PREFIX/share/bash-completion/completions/runtime; {complete}"));
        assert_eq!(offered, "test-guest\n");
        assert!(self.as_user("cat $PREFIX/share/zsh/*/_runtime").starts_with("#compdef runtime"));
        assert!(
            self.as_user("cat $PREFIX/share/fish/vendor_completions.d/runtime.fish").contains("complete -c runtime")
        );

        self.as_user("cd $PREFIX/share/doc/ccrt; test -s docs/installing.md -a -x configs/slurm-hook.sh");
        self.as_user("RELAY_PASSWORD=x runtime check --config $PREFIX/share/doc/ccrt/configs/node.json");
        let notices = self.as_user("cat $PREFIX/share/doc/ccrt/THIRD-PARTY");
        assert!(["\nwasmtime v", "\nregex-lite v", "Apache License"].iter().all(|words| notices.contains(words)));
    }

    /// Asserts that the user can create, build and test a Python guest, and can run the agent without a configuration.
    fn check_a_python_guest(&self) {
        self.as_user("runtime guest new hot --lang python --kind processor; runtime guest build hot");
        assert!(self.as_user("runtime test-guest hot/guest.wasm --cases hot/cases").starts_with("ok   case: hot"));
        assert!(self.as_user("runtime run --once").lines().any(|line| line.starts_with("load_one,")));
    }
}

/// Unpacks and checks each package in `folder`, and runs `check_more` on it. Returns the number of packages.
fn check_all(folder: &Path, check_more: impl Fn(&UnpackedPackage)) -> usize {
    let packages: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    for package in &packages {
        println!("{}", package.display());
        let installation = UnpackedPackage::unpack(package);
        installation.check_the_agent();
        installation.check_the_units(package.file_name().unwrap().to_str().unwrap().starts_with("ccrt-slim"));
        installation.check_the_help();
        check_more(&installation);
    }
    packages.len()
}

#[test]
fn one_command_packs_all_three() {
    let dir = TestDirectory::new();
    let mut xtask = std::process::Command::new(env!("CARGO"));
    xtask
        .current_dir(repository_path(""))
        .args(["xtask", "package", "--binary", RUNTIME_BINARY, "--out"])
        .arg(dir.path("out"));
    // The variables that Cargo has set for this test would make it rebuild xtask.
    for (name, _) in std::env::vars() {
        if name.starts_with("CARGO_PKG_") {
            xtask.env_remove(name);
        }
    }
    FinishedRun::of(xtask.env_remove("CARGO_MANIFEST_DIR").env_remove("CARGO_MANIFEST_PATH")).expect(0, &[]);
    assert_eq!(check_all(&dir.path("out"), |_| {}), 3);

    let deb =
        shell(&dir, r#"dpkg-deb --field "$0"/*.deb Depends; dpkg-deb --info "$0"/*.deb conffiles"#, &dir.path("out"));
    let rpm = shell(&dir, r#"rpm -qp --requires "$0"/*.rpm; rpm -qp --configfiles "$0"/*.rpm"#, &dir.path("out"));
    for (facts, glibc) in [(deb, "libc6 (>= 2."), (rpm, "glibc >= 2.")] {
        assert!(facts.contains(glibc) && facts.contains("\n/etc/ccrt/config.json\n"), "{facts}");
    }
}

#[test]
#[ignore = "needs the release's packages, from cargo xtask package"]
fn each_released_package_builds_and_tests_a_python_guest() {
    let folder = Path::new(RUNTIME_BINARY).ancestors().nth(2).unwrap().join("packages");
    assert!(check_all(&folder, UnpackedPackage::check_a_python_guest) >= 3);
}
