//! Logins through a real LDAP server.

use serde_json::{Value, json};

use super::harness::{PASSWORD, Visitor, add_user};
use crate::jobs::harness::Backend;
use crate::servers::process::{Server, wait_for};
use crate::support::{Run, merged};

const BASE: &str = "dc=example,dc=org";

/// Only those who have bound may search, and they get two entries a page.
const CONFIGURATION: &str = "include /etc/ldap/schema/core.schema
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

/// Starts it anew, with accounts of these names and descriptions.
fn fill(server: &mut Server, accounts: &[(&str, &str)]) {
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
        .write("slapd.conf", CONFIGURATION)
        .write("entries.ldif", top + &accounts.iter().map(account).collect::<String>());
    let mut slapadd = std::process::Command::new("slapadd");
    Run::of(slapadd.args(["-f", "slapd.conf", "-l", "entries.ldif"]).current_dir(server.path(""))).expect(0, &[]);
    server.start().wait_for_tcp();
}

fn start(more: &Value) -> (Server, Backend) {
    let mut server = Server::new("slapd");
    let url = format!("ldap://{}", server.address());
    server.command().args(["-d", "0", "-f", "slapd.conf", "-h", &url]);
    fill(&mut server, &[("alice", "Alice A"), ("bob", "Bob B"), ("root", "Another Root"), ("gone", "left")]);
    let ldap = json!({
        "url": url, "user-base": BASE, "search-dn": format!("cn=reader,{BASE}"), "user-bind": format!("uid={{username}},{BASE}"),
        "user-filter": "(&(objectclass=account)(!(description=left)))", "username-attr": "description",
    });
    let mut backend = Backend::new(&json!({"auth": {"ldap": merged(ldap, more)}}));
    backend.site.write(".env", backend.site.read(".env") + "LDAP_ADMIN_PASSWORD=reading\n");
    add_user(&backend.site, "root", &["--roles", "admin"]);
    backend.start();
    (server, backend)
}

fn users(backend: &Backend) -> Vec<String> {
    let show = |user: &Value| ["username", "source", "name"].map(|key| user[key].as_str().unwrap()).join("/");
    backend.get("/api/users/").as_array().unwrap().iter().map(show).collect()
}

#[test]
fn a_login_binds_as_its_user_and_adds_them() {
    let (mut server, backend) = start(&json!({"sync-user-on-login": true}));
    let mut visitor = Visitor::of(&backend);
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
        assert_eq!(visitor.log_in(name, password).status, 401, "{name}");
    }
    visitor.log_in("alice", "of-alice");
    assert_eq!(visitor.identity(), "alice: user");
    assert_eq!(users(&backend), ["alice/ldap/Alice A", "root/local/"]);

    server.kill();
    let reply = visitor.log_in("alice", "of-alice");
    assert!(reply.status == 503 && reply.body.contains("The LDAP directory"), "{reply:?}");
    assert_eq!(visitor.log_in("root", PASSWORD).status, 303);
}

#[test]
fn the_database_follows_the_directory() {
    let (mut server, mut backend) = start(&json!({"sync-del-old-users": true}));
    let mut visitor = Visitor::of(&backend);
    assert_eq!(visitor.log_in("bob", "of-bob").status, 401, "he isn't known yet");
    backend.site.run(&["server", "-sync-ldap"]).expect(0, &["has 3 users"]);
    assert_eq!(users(&backend), ["alice/ldap/Alice A", "bob/ldap/Bob B", "root/local/"]);
    visitor.log_in("bob", "of-bob");
    assert_eq!(visitor.identity(), "bob: user");

    fill(&mut server, &[]);
    backend.site.run(&["server", "-sync-ldap"]).expect(0, &["has 0 users"]);
    assert_eq!(users(&backend).len(), 3, "an empty answer removes nobody");

    backend.site.run(&["user", "edit", "alice", "--add-role", "support"]).clean();
    backend.stop().configure(&json!({"auth": {"ldap": {"sync-interval": "1s"}}})).start();
    fill(&mut server, &[("alice", "Alice Z")]);
    wait_for("the next sync", || (users(&backend) == ["alice/ldap/Alice Z", "root/local/"]).then_some(()));
    assert_eq!(visitor.identity(), "");
    visitor.log_in("alice", "of-alice");
    assert_eq!(visitor.identity(), "alice: user, support");
}
