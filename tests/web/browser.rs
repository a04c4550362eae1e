//! Tests the pages in Chromium. The checks are in the scripts in `tests/web/scripts`, which also fail on any error in
//! the browser's console.

use serde_json::json;

use super::harness::{CookieClient, add_user, backend_with_two_jobs, browse, describe_users, script};
use crate::jobs::harness::{TestBackend, job, now, samples};
use crate::servers::process::{ExternalServer, free_port};
use crate::support::{RUNTIME_BINARY, compatibility_data};

#[test]
fn a_job_is_found_plotted_drilled_into_and_tagged() {
    let (backend, start) = backend_with_two_jobs(&json!({}));
    browse(&backend, "jobs", &json!({"start": start}));
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn a_job_of_a_real_archive_has_the_plots_of_its_file() {
    let source = compatibility_data("job-archive");
    let mut backend = TestBackend::without_clusters(&json!({}));
    backend.dir.run(&["archive", "import", source.to_str().unwrap()]).expect(0, &[]);
    add_user(&backend.dir, "root", &["--roles", "admin"]);
    backend.start();
    browse(&backend, "archive", &json!({"file": source.join("emmy/1404/397/1609300556/data.json.gz")}));
}

#[test]
fn staff_see_the_cluster_and_manage_users_and_every_page_fits_a_phone() {
    let (backend, _) = backend_with_two_jobs(&json!({}));
    browse(&backend, "site", &json!({}));
}

#[test]
fn names_scripts_and_tags_are_shown_as_text() {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 600;
    let text = r#""'></pre></title><img src=x onerror=alert(1)><script>alert(1)</script>"#;
    add_user(&backend.dir, "root", &["--roles", "admin", "--name", text]);
    backend.write(samples("n01", start, 0));

    let hostile = json!({"user": text, "project": text, "partition": text, "metaData": {"jobName": text, "jobScript": text, text: text}});
    backend.start_job(&job(1, start, &["n01", text], &hostile));
    backend.send("POST /api/jobs/tag_job/1", &json!([{"type": text, "name": text, "scope": "global"}]));
    CookieClient::logged_in(&backend, "root").submit("/config/announce", &[("new-content", text)]);

    browse(&backend, "text", &json!({"text": text}));
}

#[test]
fn a_first_start_needs_no_configuration_and_shows_this_machine() {
    let mut backend = TestBackend::without_clusters(&json!({}));
    for name in ["config.json", ".env"] {
        std::fs::remove_file(backend.dir.path(name)).unwrap();
    }

    let address = format!("127.0.0.1:{}", backend.port);
    backend.start_with(RUNTIME_BINARY, &["server", "--listen", &address]);
    backend.wait_for_log("password: ");
    let password = backend.log().split_once("password: ").unwrap().1.lines().next().unwrap().to_owned();
    browse(&backend, "first-start", &json!({"password": password}));

    backend.stop().start_with(RUNTIME_BINARY, &["server", "--listen", &address]);
    assert_eq!(CookieClient::of(&backend).log_in("admin", &password).status, 303);
    assert_eq!(backend.stop().log().matches("password: ").count(), 1);
    assert!(backend.dir.read("var/keys.env").contains("JWT_PRIVATE_KEY"));
    assert!(backend.dir.run(&["server", "check"]).stdout.contains("http://127.0.0.1:8080"));
}

#[test]
fn a_real_provider_logs_people_in_through_openid_connect() {
    let mut provider = ExternalServer::new("node");
    let mut backend = TestBackend::new(&json!({}));
    let callback = format!("http://127.0.0.1:{}/oidc-callback", backend.port);
    let file = backend.dir.path(script(&backend.dir, "provider").get_args().next().unwrap().to_str().unwrap());
    let port = provider.port.to_string();
    provider.command().arg(file).args([&port, &callback]);
    provider.start().wait_for_http("/.well-known/openid-configuration");

    backend.dir.write(".env", backend.dir.read(".env") + "OID_CLIENT_ID=ccrt\nOID_CLIENT_SECRET='a secret+/:'\n");
    backend.configure(&json!({"auth": {"oidc": {"provider": provider.url(), "sync-user-on-login": true}}})).start();
    browse(&backend, "single-sign-on", &json!({}));
    assert_eq!(describe_users(&backend), ["alice/oidc/ALICE", "sam/oidc/SAM"]);

    // The callback refuses a login that this browser hasn't begun, and then a code that isn't the provider's.
    let mut browser = CookieClient::of(&backend);
    let begun = browser.get("/oidc-login");
    let state =
        begun.header_values("location")[0].split("state=").nth(1).unwrap().split('&').next().unwrap().to_owned();
    let come_back = |browser: &CookieClient| browser.get(&format!("/oidc-callback?code=made-up&state={state}"));
    assert!(come_back(&browser).body.contains("wasn't begun here"));
    browser.cookie = begun.header_values("set-cookie")[0].split(';').next().unwrap().into();
    let reply = come_back(&browser);
    assert!(reply.status == 401 && reply.body.contains("invalid_grant"), "{reply:?}");

    let dead = format!("http://127.0.0.1:{}", free_port());
    backend.stop().configure(&json!({"auth": {"oidc": {"provider": dead}}})).start();
    assert_eq!(["/oidc-login", "/login"].map(|path| browser.get(path).status), [503, 200]);
}
