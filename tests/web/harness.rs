//! Someone with a cookie, a server with jobs to show, and the scripts that drive Chromium.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::http::{Reply, request};
use crate::jobs::harness::{Backend, GPUS, job, now, samples};
use crate::support::{Run, Site, repository};

pub(super) const PASSWORD: &str = "open sesame";

const NPM_TOOLS: [&str; 3] = ["playwright-core@1.66.1", "oidc-provider@8.8.1", "graphql@16.15.0"];

static PACKAGES: LazyLock<PathBuf> = LazyLock::new(|| ccrt_devkit::npm_tools(&NPM_TOOLS).unwrap().join(".."));

/// Speaks as a browser does, apart from following redirections.
#[derive(Clone)]
pub(super) struct Visitor {
    port: u16,
    /// The header's value.
    pub(super) cookie: String,
}

pub(super) fn encode(fields: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl Visitor {
    pub(super) fn of(backend: &Backend) -> Self {
        Self { port: backend.port, cookie: String::new() }
    }

    #[track_caller]
    pub(super) fn logged_in(backend: &Backend, name: &str) -> Self {
        let mut visitor = Self::of(backend);
        assert_eq!(visitor.log_in(name, PASSWORD).status, 303);
        visitor
    }

    pub(super) fn send(&self, start: &str, headers: &[&str], body: &str) -> Reply {
        request(self.port, start, &[headers, &[&format!("Cookie: {}", self.cookie)]].concat(), body).unwrap()
    }

    /// Keeps the session that the reply opens, if any.
    pub(super) fn enter(&mut self, start: &str, headers: &[&str], body: &str) -> Reply {
        let reply = self.send(start, headers, body);
        let session = reply.all("set-cookie").into_iter().find(|cookie| cookie.starts_with("ccrt_session="));
        self.cookie = session.and_then(|cookie| cookie.split(';').next()).unwrap_or_default().into();
        reply
    }

    pub(super) fn log_in(&mut self, name: &str, password: &str) -> Reply {
        self.enter("POST /login", &[], &encode(&[("username", name), ("password", password)]))
    }

    pub(super) fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "")
    }

    /// The name and the roles that the settings show, or nothing without a session.
    pub(super) fn identity(&self) -> String {
        let page = self.get("/config").body;
        let fact = |name| page.split_once(&format!("<dt>{name}</dt><dd>"))?.1.split('<').next();
        fact("User name").zip(fact("Roles")).map(|(name, roles)| format!("{name}: {roles}")).unwrap_or_default()
    }

    pub(super) fn csrf_token(&self) -> String {
        self.get("/config").body.split_once(r#"name="csrf" value=""#).unwrap().1.split('"').next().unwrap().into()
    }

    /// Submits one of the pages' forms.
    pub(super) fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Reply {
        self.send(&format!("POST {path}"), &[], &encode(&[fields, &[("csrf", &self.csrf_token())]].concat()))
    }
}

/// Adds a local account with [`PASSWORD`].
pub(super) fn add_user(site: &Site, name: &str, flags: &[&str]) {
    let mut command =
        site.write("password", PASSWORD).command(&[&["user", "add", name, "--password-stdin"], flags].concat());
    Run::of(command.stdin(std::fs::File::open(site.path("password")).unwrap())).expect(0, &[]);
}

/// With the accounts `root`, `alice` and `bob`, and the manager `mia` of the project `p1`. Returns the jobs' start too.
///
/// | Id | Job | Of | Nodes | |
/// |---|---|---|---|---|
/// | 1 | 101 | alice, in p1 | n01 to n03, whose samples have the bases 0, 10 and 50 | archived |
/// | 2 | 102 | bob, in p2 | n04, whose base is 0, and n05, which is silent | running |
pub(super) fn populated(more: &Value) -> (Backend, i64) {
    // Nodes look silent minutes after the start, and a first download may take that long.
    LazyLock::force(&PACKAGES);
    let backend = Backend::running(more);
    let start = now() / 60 * 60 - 600;
    add_user(&backend.site, "root", &["--roles", "admin,api"]);
    add_user(&backend.site, "mia", &["--roles", "manager", "--projects", "p1"]);
    for name in ["alice", "bob"] {
        add_user(&backend.site, name, &[]);
    }
    backend.write(
        [("n01", 0), ("n02", 10), ("n03", 50), ("n04", 0)].map(|(host, base)| samples(host, start, base)).concat(),
    );
    let resources = ["n01", "n02", "n03"].map(|host| json!({"hostname": host, "accelerators": GPUS}));
    let first = json!({"resources": resources, "numAcc": 6, "numHwthreads": 24, "partition": "work", "metaData": {"jobName": "secret-name"}});
    backend.wait_for_status(backend.run_job(&job(101, start, &["n01", "n02", "n03"], &first)), 3);
    backend.start_job(&job(102, start, &["n04", "n05"], &json!({"user": "bob", "project": "p2"})));
    let nodes = json!([{"hostname": "n01", "states": ["idle"]}, {"hostname": "n04", "states": ["allocated"], "jobsRunning": 1}]);
    backend.send("POST /api/nodestate/", &json!({"cluster": "test", "nodes": nodes}));
    (backend, start)
}

/// Node.js with one of `tests/web/scripts`, which are copied to stand beside their packages.
pub(super) fn script(site: &Site, name: &str) -> Command {
    if !site.path("scripts").exists() {
        for file in repository("tests/web/scripts").read_dir().unwrap().flatten() {
            site.write(&format!("scripts/{}", file.file_name().display()), std::fs::read(file.path()).unwrap());
        }
        std::os::unix::fs::symlink(&*PACKAGES, site.path("scripts/node_modules")).unwrap();
    }
    site.command_of("node", &[&format!("scripts/{name}.mjs")])
}

/// Runs a script that drives Chromium against the server. It finds `given` as its export of that name.
#[track_caller]
pub(super) fn browse(backend: &Backend, name: &str, given: &Value) {
    let usual = json!({"url": format!("http://127.0.0.1:{}", backend.port), "password": PASSWORD});
    let run = Run::of(script(&backend.site, name).arg(crate::support::merged(usual, given).to_string()));
    assert_eq!(run.expect(0, &[]).stdout, "done\n");
}
