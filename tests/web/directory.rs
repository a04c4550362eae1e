//! Tests logins through a real LDAP server.
//!
//! That server is OpenLDAP's slapd, and its tree of accounts is the directory. To bind is LDAP's word for logging in.

use serde_json::{Value, json};

use super::harness::{CookieClient, PASSWORD, add_user, describe_users};
use crate::jobs::harness::TestBackend;
use crate::servers::process::{ExternalServer, wait_until};
use crate::support::{FinishedRun, merged};

/// The DN under which all entries of the directory lie.
const BASE: &str = "dc=example,dc=org";

/// The configuration of slapd. Only clients that have bound may search, and they get two entries a page.
const SLAPD_CONFIG: &str = "include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
modulepath /usr/lib/ldap
moduleload back_mdb
sizelimit size.soft=2 size.hard=2 size.prtotal=unlimited
database mdb
suffix dc=example,dc=org
directory .
access to attrs=userPassword by anonymous auth
access to * by users read by anonymous auth
";

/// Starts slapd anew, with accounts of these names and descriptions. Each has the password `of-NAME`.
fn restart_with_accounts(server: &mut ExternalServer, accounts: &[(&str, &str)]) {
    server.kill();
    let _ = std::fs::remove_file(server.path("data.mdb"));

    let top = format!(
        "dn: {BASE}\nobjectClass: domain\ndc: example\n\ndn: cn=reader,{BASE}\nobjectClass: person\ncn: reader\nsn: r\nuserPassword: reading\n\n"
    );
    let account = |(name, text): &(&str, &str)| {
        let classes = "objectClass: account\nobjectClass: simpleSecurityObject";
        format!("dn: uid={name},{BASE}\n{classes}\nuid: {name}\ndescription: {text}\nuserPassword: of-{name}\n\n")
    };
    server
        .write("slapd.conf", SLAPD_CONFIG)
        .write("entries.ldif", top + &accounts.iter().map(account).collect::<String>());

    let mut slapadd = std::process::Command::new("slapadd");
    FinishedRun::of(slapadd.args(["-f", "slapd.conf", "-l", "entries.ldif"]).current_dir(server.path("")))
        .expect(0, &[]);
    server.start().wait_for_tcp();
}

/// Starts slapd, and a server that uses it and has the local administrator `root`. `changes` are merged into the
/// server's `auth.ldap`.
fn start_ldap_and_backend(changes: &Value) -> (ExternalServer, TestBackend) {
    let mut server = ExternalServer::new("slapd");
    let url = format!("ldap://{}", server.address());
    server.command().args(["-d", "0", "-f", "slapd.conf", "-h", &url]);
    restart_with_accounts(
        &mut server,
        &[("alice", "Alice A"), ("bob", "Bob B"), ("root", "Another Root"), ("gone", "left")],
    );

    let ldap = json!({
        "url": url, "user-base": BASE, "search-dn": format!("cn=reader,{BASE}"), "user-bind": format!("uid={{username}},{BASE}"),
        "user-filter": "(&(objectclass=account)(!(description=left)))", "username-attr": "description",
    });
    let mut backend = TestBackend::new(&json!({"auth": {"ldap": merged(ldap, changes)}}));
    backend.dir.write(".env", backend.dir.read(".env") + "LDAP_ADMIN_PASSWORD=reading\n");
    add_user(&backend.dir, "root", &["--roles", "admin"]);
    backend.start();
    (server, backend)
}

#[test]
fn a_login_binds_as_its_user_and_adds_them() {
    let (mut server, backend) = start_ldap_and_backend(&json!({"sync-user-on-login": true}));
    let mut browser = CookieClient::of(&backend);
    let refused = [
        ("alice", "of-bob"),
        ("alice", ""),
        ("ALICE", "of-alice"),
        ("ali*", "of-alice"),
        ("alice)(uid=*", "of-alice"),
        ("alice,dc=x", "of-alice"),
        ("gone", "of-gone"),
        ("root", "of-root"),
    ];
    for (name, password) in refused.iter() {
        assert_eq!(browser.log_in(name, password).status, 401, "{name}");
    }

    browser.log_in("alice", "of-alice");
    assert_eq!(browser.identity(), "alice: user");
    assert_eq!(describe_users(&backend), ["alice/ldap/Alice A", "root/local/"]);

    server.kill();
    let reply = browser.log_in("alice", "of-alice");
    assert!(reply.status == 503 && reply.body.contains("The LDAP directory"), "{reply:?}");
    assert_eq!(browser.log_in("root", PASSWORD).status, 303);
}

#[test]
fn the_database_follows_the_directory() {
    let (mut server, mut backend) = start_ldap_and_backend(&json!({"sync-del-old-users": true}));
    let mut browser = CookieClient::of(&backend);
    assert_eq!(browser.log_in("bob", "of-bob").status, 401, "he isn't known yet");
    backend.dir.run(&["server", "-sync-ldap"]).expect(0, &["has 3 users"]);
    assert_eq!(describe_users(&backend), ["alice/ldap/Alice A", "bob/ldap/Bob B", "root/local/"]);
    browser.log_in("bob", "of-bob");
    assert_eq!(browser.identity(), "bob: user");

    restart_with_accounts(&mut server, &[]);
    backend.dir.run(&["server", "-sync-ldap"]).expect(0, &["has 0 users"]);
    assert_eq!(describe_users(&backend).len(), 3, "an empty answer removes nobody");

    backend.dir.run(&["user", "edit", "alice", "--add-role", "support"]).expect_clean();
    backend.stop().configure(&json!({"auth": {"ldap": {"sync-interval": "1s"}}})).start();
    restart_with_accounts(&mut server, &[("alice", "Alice Z")]);
    wait_until("the next sync", || describe_users(&backend) == ["alice/ldap/Alice Z", "root/local/"]);
    assert_eq!(browser.identity(), "");
    browser.log_in("alice", "of-alice");
    assert_eq!(browser.identity(), "alice: user, support");
}
