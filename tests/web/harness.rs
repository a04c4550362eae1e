//! Helpers for the tests of the web pages: a client with a cookie, a server with jobs to show, and the scripts that
//! drive Chromium.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::http::{RawHttpReply, request};
use crate::jobs::harness::{GPUS, TestBackend, job, now, samples};
use crate::support::{FinishedRun, TestDirectory, repository_path};

/// The password of every account that [`add_user`] makes.
pub(super) const PASSWORD: &str = "open sesame";

/// The npm packages that the scripts need.
const NPM_TOOLS: [&str; 3] = ["playwright-core@1.66.1", "oidc-provider@8.8.1", "graphql@16.15.0"];

/// The `node_modules` folder with [`NPM_TOOLS`], which are installed at the first use.
static PACKAGES: LazyLock<PathBuf> = LazyLock::new(|| ccrt_devkit::npm_tools(&NPM_TOOLS).unwrap().join(".."));

/// An HTTP client that keeps a session's cookie as a browser does, so that a test can log in and request pages.
/// It follows no redirections.
#[derive(Clone)]
pub(super) struct CookieClient {
    port: u16,
    /// The value of the `Cookie` header, which is empty without a session.
    pub(super) cookie: String,
}

/// Returns the fields as the body of a form.
pub(super) fn encode_form(fields: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl CookieClient {
    /// Returns a client of the server that has no session.
    pub(super) fn of(backend: &TestBackend) -> Self {
        Self { port: backend.port, cookie: String::new() }
    }

    /// Returns a client that has logged in as `name` with [`PASSWORD`].
    #[track_caller]
    pub(super) fn logged_in(backend: &TestBackend, name: &str) -> Self {
        let mut browser = Self::of(backend);
        assert_eq!(browser.log_in(name, PASSWORD).status, 303);
        browser
    }

    /// Sends a request with the cookie. `route` is the method and the path.
    pub(super) fn send(&self, route: &str, headers: &[&str], body: &str) -> RawHttpReply {
        request(self.port, route, &[headers, &[&format!("Cookie: {}", self.cookie)]].concat(), body).unwrap()
    }

    /// Sends a request, and replaces the cookie by the session that the reply opens, or by none.
    pub(super) fn send_and_keep_session(&mut self, route: &str, headers: &[&str], body: &str) -> RawHttpReply {
        let reply = self.send(route, headers, body);
        let session = reply.header_values("set-cookie").into_iter().find(|cookie| cookie.starts_with("ccrt_session="));
        self.cookie = session.and_then(|cookie| cookie.split(';').next()).unwrap_or_default().into();
        reply
    }

    /// Submits the login form, and keeps the session that it opens.
    pub(super) fn log_in(&mut self, name: &str, password: &str) -> RawHttpReply {
        self.send_and_keep_session("POST /login", &[], &encode_form(&[("username", name), ("password", password)]))
    }

    /// Requests a page with the cookie.
    pub(super) fn get(&self, path: &str) -> RawHttpReply {
        self.send(&format!("GET {path}"), &[], "")
    }

    /// Returns `NAME: ROLES` as the settings page shows them, or an empty text without a session.
    pub(super) fn identity(&self) -> String {
        let page = self.get("/config").body;
        let fact = |name| page.split_once(&format!("<dt>{name}</dt><dd>"))?.1.split('<').next();
        let Some(name) = fact("User name") else { return String::new() };
        let Some(roles) = fact("Roles") else { return String::new() };
        format!("{name}: {roles}")
    }

    /// Returns the token that the session's forms must carry.
    pub(super) fn csrf_token(&self) -> String {
        let page = self.get("/config").body;
        let (_, rest) = page.split_once(r#"name="csrf" value=""#).unwrap();
        rest.split('"').next().unwrap().into()
    }

    /// Submits one of the pages' forms, with the session's CSRF token.
    pub(super) fn submit(&self, path: &str, fields: &[(&str, &str)]) -> RawHttpReply {
        self.send(&format!("POST {path}"), &[], &encode_form(&[fields, &[("csrf", &self.csrf_token())]].concat()))
    }
}

/// Adds a local account with [`PASSWORD`].
pub(super) fn add_user(dir: &TestDirectory, name: &str, flags: &[&str]) {
    dir.write("password", PASSWORD);
    let mut command = dir.command(&[&["user", "add", name, "--password-stdin"], flags].concat());
    FinishedRun::of(command.stdin(std::fs::File::open(dir.path("password")).unwrap())).expect(0, &[]);
}

/// Starts a server with the accounts `root`, `alice` and `bob`, the manager `mia` of the project `p1`, and these two
/// jobs. Returns the server and the jobs' start time.
///
/// | Id | Job | Of | Nodes | |
/// |---|---|---|---|---|
/// | 1 | 101 | alice, in p1 | n01 to n03, whose samples have the bases 0, 10 and 50 | archived |
/// | 2 | 102 | bob, in p2 | n04, whose base is 0, and n05, which is silent | running |
///
/// A base is the number that [`samples`] adds to every value.
pub(super) fn backend_with_two_jobs(changes: &Value) -> (TestBackend, i64) {
    // Install the packages first. A download may take minutes, after which the nodes' samples would look stale.
    LazyLock::force(&PACKAGES);
    let backend = TestBackend::running(changes);
    let start = now() / 60 * 60 - 600;

    add_user(&backend.dir, "root", &["--roles", "admin,api"]);
    add_user(&backend.dir, "mia", &["--roles", "manager", "--projects", "p1"]);
    for name in ["alice", "bob"] {
        add_user(&backend.dir, name, &[]);
    }

    backend.write(
        [("n01", 0), ("n02", 10), ("n03", 50), ("n04", 0)].map(|(host, base)| samples(host, start, base)).concat(),
    );
    let resources = ["n01", "n02", "n03"].map(|host| json!({"hostname": host, "accelerators": GPUS}));
    let first = json!({"resources": resources, "numAcc": 6, "numHwthreads": 24, "partition": "work", "metaData": {"jobName": "secret-name"}});
    // The monitoring status 3 means that the job is archived.
    backend.wait_for_status(backend.run_job(&job(101, start, &["n01", "n02", "n03"], &first)), 3);
    backend.start_job(&job(102, start, &["n04", "n05"], &json!({"user": "bob", "project": "p2"})));

    let nodes = json!([{"hostname": "n01", "states": ["idle"]}, {"hostname": "n04", "states": ["allocated"], "jobsRunning": 1}]);
    backend.send("POST /api/nodestate/", &json!({"cluster": "test", "nodes": nodes}));
    (backend, start)
}

/// Returns a command that runs one of `tests/web/scripts` in Node.js. The scripts are copied into `dir`, beside a link
/// to their npm packages.
pub(super) fn script(dir: &TestDirectory, name: &str) -> Command {
    if !dir.path("scripts").exists() {
        for file in repository_path("tests/web/scripts").read_dir().unwrap().flatten() {
            dir.write(&format!("scripts/{}", file.file_name().display()), std::fs::read(file.path()).unwrap());
        }
        std::os::unix::fs::symlink(&*PACKAGES, dir.path("scripts/node_modules")).unwrap();
    }
    dir.command_of("node", &[&format!("scripts/{name}.mjs")])
}

/// Runs the script `name`, which drives Chromium against the server, and asserts that it succeeds. The script can
/// import `given`, which also gets the server's `url` and the usual `password`.
#[track_caller]
pub(super) fn browse(backend: &TestBackend, name: &str, given: &Value) {
    let usual = json!({"url": format!("http://127.0.0.1:{}", backend.port), "password": PASSWORD});
    let run = FinishedRun::of(script(&backend.dir, name).arg(crate::support::merged(usual, given).to_string()));
    assert_eq!(run.expect(0, &[]).stdout, "done\n");
}

/// Describes each of the server's users as `USERNAME/SOURCE/NAME`.
pub(super) fn describe_users(backend: &TestBackend) -> Vec<String> {
    let describe = |user: &Value| ["username", "source", "name"].map(|key| user[key].as_str().unwrap()).join("/");
    backend.get("/api/users/").as_array().unwrap().iter().map(describe).collect()
}
