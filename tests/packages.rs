//! The .deb, the .rpm and the tarball, each unpacked outside the checkout and used by an ordinary user.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use crate::lines::parse;
use crate::support::{RUNTIME, Run, Site, repository};

const NOBODY: u32 = 65534;

/// One package's files, and a home.
struct Installation {
    site: Site,
    /// Where the package expects to be, and where it is.
    prefix: &'static str,
    folder: PathBuf,
}

fn shell(site: &Site, script: &str, file: &Path) -> String {
    let mut command = site.command_of("bash", &["-o", "pipefail", "-ec", script]);
    Run::of(command.arg(file)).expect(0, &[]).stdout
}

impl Installation {
    fn of(package: &Path) -> Self {
        let site = Site::new();
        let (unpack, prefix) = match package.extension().unwrap().to_str().unwrap() {
            "deb" => (r#"dpkg-deb --extract "$0" ."#, "/usr"),
            "rpm" => (r#"rpm2cpio "$0" | cpio --extract --make-directories --no-absolute-filenames"#, "/usr"),
            _ => (r#"mkdir -p usr/local; tar -xf "$0" -C usr/local --strip-components=1"#, "/usr/local"),
        };
        shell(&site, &format!("umask 022; {unpack}; mkdir -m 777 home"), package);
        std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o755)).unwrap();
        Self { folder: site.path(&prefix[1..]), site, prefix }
    }

    /// Runs a script in the user's home, and returns its output.
    #[track_caller]
    fn as_user(&self, script: &str) -> String {
        let mut command = self.site.command_of("bash", &["-o", "pipefail", "-ec", script]);
        command.current_dir(self.site.path("home")).env("HOME", self.site.path("home")).env("PREFIX", &self.folder);
        command.env("PATH", format!("{}/bin:/usr/local/bin:/usr/bin:/bin", self.folder.display()));
        for name in ["CARGO_TARGET_DIR", "STATE_DIRECTORY", "XDG_CACHE_HOME", "XDG_STATE_HOME"] {
            command.env_remove(name);
        }
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        Run::of(&mut command).expect(0, &[]).stdout
    }

    fn check_the_agent(&self) {
        self.site.write("home/c.json", r#"{"collectors": {"loadavg": {}}, "sinks": {"out": {"type": "stdout"}}}"#);
        std::fs::set_permissions(self.site.path("home/c.json"), PermissionsExt::from_mode(0o644)).unwrap();
        let lines = self.as_user("runtime run --config c.json --once");
        assert!(parse(&lines).iter().any(|message| message.series().name() == "load_one"), "{lines}");
    }

    fn check_the_units(&self, is_slim: bool) {
        let units: Vec<_> = self.folder.join("lib/systemd/system").read_dir().unwrap().flatten().collect();
        assert_eq!(units.len(), if is_slim { 1 } else { 4 });
        for unit in units {
            let name = unit.file_name().into_string().unwrap();
            let text = std::fs::read_to_string(unit.path()).unwrap();
            let start = format!("ExecStart={}/bin/runtime ", self.prefix);
            assert!(text.contains(&start), "{text}");
            self.site.write(&name, text.replace(&start, &format!("ExecStart={}/bin/runtime ", self.folder.display())));
            let run =
                Run::of(&mut self.site.command_of("systemd-analyze", &["verify", "--man=no", &format!("./{name}")]));
            assert!(run.code == Some(0) && !run.stderr.contains(&name), "{run:?}");
        }
        assert_eq!(self.as_user("runtime --help").contains("\n  server "), !is_slim);
    }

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

    fn check_a_python_guest(&self) {
        self.as_user("runtime guest new hot --lang python --kind processor; runtime guest build hot");
        assert!(self.as_user("runtime test-guest hot/guest.wasm --cases hot/cases").starts_with("ok   case: hot"));
        assert!(self.as_user("runtime run --once").lines().any(|line| line.starts_with("load_one,")));
    }
}

/// Checks each package in `folder`, and then hands it to `more`.
fn check_all(folder: &Path, more: impl Fn(&Installation)) -> usize {
    let packages: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    for package in &packages {
        println!("{}", package.display());
        let installation = Installation::of(package);
        installation.check_the_agent();
        installation.check_the_units(package.file_name().unwrap().to_str().unwrap().starts_with("ccrt-slim"));
        installation.check_the_help();
        more(&installation);
    }
    packages.len()
}

#[test]
fn one_command_packs_all_three() {
    let site = Site::new();
    let mut xtask = std::process::Command::new(env!("CARGO"));
    xtask.current_dir(repository("")).args(["xtask", "package", "--binary", RUNTIME, "--out"]).arg(site.path("out"));
    // What Cargo has set for this test would make it build the chores anew.
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG_")) {
        let _ = xtask.env_remove(name);
    }
    Run::of(xtask.env_remove("CARGO_MANIFEST_DIR").env_remove("CARGO_MANIFEST_PATH")).expect(0, &[]);
    assert_eq!(check_all(&site.path("out"), |_| {}), 3);

    let deb =
        shell(&site, r#"dpkg-deb --field "$0"/*.deb Depends; dpkg-deb --info "$0"/*.deb conffiles"#, &site.path("out"));
    let rpm = shell(&site, r#"rpm -qp --requires "$0"/*.rpm; rpm -qp --configfiles "$0"/*.rpm"#, &site.path("out"));
    for (facts, glibc) in [(deb, "libc6 (>= 2."), (rpm, "glibc >= 2.")] {
        assert!(facts.contains(glibc) && facts.contains("\n/etc/ccrt/config.json\n"), "{facts}");
    }
}

#[test]
#[ignore = "needs the release's packages, from cargo xtask package"]
fn each_released_package_builds_and_tests_a_python_guest() {
    let folder = Path::new(RUNTIME).ancestors().nth(2).unwrap().join("packages");
    assert!(check_all(&folder, Installation::check_a_python_guest) >= 3);
}
