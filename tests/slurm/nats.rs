//! Jobs over NATS: instead of REST, and beside it.

use std::sync::{Arc, Mutex};

use ccrt_message::{Message, ValueRef};
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::adapter::Adapter;
use super::faults::{assert_recorded_once, completed};
use super::records::Job;
use super::service::Service;
use super::stand_in::StandIn;
use crate::lines::parse;
use crate::servers::nats::Nats;
use crate::servers::process::wait_for;
use crate::support::merged;

fn keys(nats: &Nats, more: Value) -> Value {
    merged(json!({"natsServer": "127.0.0.1", "natsPort": nats.0.port}), &more)
}

/// Keeps the messages on one subject.
struct Subscriber(Arc<Mutex<Vec<Message>>>, tokio::task::JoinHandle<()>);

impl Subscriber {
    fn new(nats: &Nats, login: async_nats::ConnectOptions, subject: &'static str) -> Self {
        let runtime = ccrt_network::runtime().unwrap();
        let messages = Arc::<Mutex<Vec<_>>>::default();
        let mut subscription = runtime.block_on(async {
            let client = login.connect(nats.0.address()).await.unwrap();
            let subscription = client.subscribe(subject).await.unwrap();
            // Once this is answered, the server has the subscription.
            assert!(client.request("nobody", "".into()).await.is_err());
            subscription
        });
        let kept = messages.clone();
        let keep = async move {
            while let Some(message) = subscription.next().await {
                kept.lock().unwrap().extend(parse(str::from_utf8(&message.payload).unwrap()));
            }
        };
        Self(messages, runtime.spawn(keep))
    }

    fn messages(&self, count: usize) -> Vec<Message> {
        wait_for("messages", || Some(self.0.lock().unwrap().clone()).filter(|messages| messages.len() >= count))
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.1.abort();
    }
}

fn event(message: &Message) -> Value {
    match message.fields().collect::<Vec<_>>()[..] {
        [("event", ValueRef::Text(body))] => serde_json::from_str(body).unwrap(),
        _ => panic!("{message:?} is no event"),
    }
}

#[test]
fn beside_rest_it_publishes_what_was_news_with_each_login() {
    let key = nkeys::KeyPair::new_user();
    let (credentials, accounts) = crate::servers::nats::credentials();
    let seed = key.seed().unwrap();
    let options = async_nats::ConnectOptions::new;
    for (server, login, own) in [
        (
            "authorization { user: ada, password: hunter2 }".to_owned(),
            json!({"natsUser": "ada", "natsPassword": "hunter2"}),
            options().user_and_password("ada".into(), "hunter2".into()),
        ),
        (
            format!("authorization {{ users: [{{nkey: {}}}] }}", key.public_key()),
            json!({"natsNKeySeedFile": "seed"}),
            options().nkey(seed.clone()),
        ),
        (accounts, json!({"natsCredsFile": "user.creds"}), options().credentials(&credentials).unwrap()),
    ] {
        let nats = Nats::start(&server);
        let subscriber = Subscriber::new(&nats, own, "jobs");
        let service = StandIn::answering(|request| Some(if request.body["jobId"] == 2 { 422 } else { 200 }));
        let mut adapter = Adapter::new(&service.config(keys(&nats, login)));
        let first = Job::running(1).ended("FAILED");
        adapter.site.write("seed", &seed).write("user.creds", &credentials);
        adapter.tell(&[first.clone(), Job::running(2), Job::running(3)], &[]);
        adapter.start();

        let messages = subscriber.messages(3);
        let starts = service.bodies("start_job", 3);
        let bodies = [&starts[0], &service.bodies("stop_job", 1)[0], &starts[2]].map(Value::clone);
        assert_eq!(Vec::from_iter(messages.iter().map(event)), bodies);
        let host = rustix::system::uname().nodename().to_str().unwrap().to_owned();
        let told = |index: usize| (messages[index].series().to_string(), messages[index].time / 1_000_000_000);
        assert_eq!(told(0), (format!("job,function=start_job,hostname={host},type=node,type-id=0"), first.start));
        let stop = format!("job,function=stop_job,hostname={host},partition=work,type=node,type-id=0");
        assert_eq!(told(1), (stop, first.end));
    }
}

#[test]
fn a_dead_nats_delays_no_request() {
    let mut nats = Nats::start("max_payload: 2000");
    let service = StandIn::start();
    nats.0.kill();
    let mut adapter = Adapter::new(&service.config(keys(&nats, json!({}))));
    adapter.tell(&[1, 2].map(Job::running), &[]).site.write("slurm/2.sh", "long ".repeat(100_000));
    adapter.start().wait_for_log("can't publish jobs on NATS");
    assert_eq!(service.bodies("start_job", 2)[1]["metaData"]["jobScript"].as_str().unwrap().len(), 256 << 10);
    nats.restart();
    adapter.wait_for_log("job 2: its start is too large, and goes without its script");
    crate::servers::process::wait_until("both are published", || {
        adapter.log().matches("its start is submitted").count() == 4
    });
}

#[test]
fn over_nats_alone_jobs_wait_until_the_server_listens() {
    let nats = Nats::start("");
    let mut service = Service::new(&json!({
        "nats": {"address": format!("nats://{}", nats.0.address())},
        "main": {"api-subjects": {"subject-job-event": "cluster.jobs"}},
    }));
    let only_nats = keys(&nats, json!({"ccRestSubmitJobs": false, "natsSubject": "cluster.jobs"}));
    let mut adapter = Adapter::new(&service.config(only_nats));
    let jobs = [1, 2, 3].map(Job::running);
    adapter.tell(&jobs, &[]);
    adapter.start().wait_for_log("nobody subscribes to the subject");
    service.0.start();
    let script = &service.wait_for(3, "running")["metaData"]["jobScript"];
    assert_eq!(script, "#!/bin/sh\nsrun \"job 3\"\n");
    adapter.tell(&[], &completed(&jobs));
    assert_recorded_once(&service, 3);
}
