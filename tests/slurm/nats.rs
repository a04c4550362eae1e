//! Tests jobs that the adapter publishes on NATS, instead of the REST API and beside it.
//!
//! The adapter is `runtime slurm`, which reports Slurm's jobs to the job service in `runtime server`.

use std::sync::{Arc, Mutex};

use ccrt_message::{Message, ValueRef};
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::adapter::AdapterUnderTest;
use super::faults::{assert_recorded_once, completed};
use super::records::FakeSlurmJob;
use super::service::RealJobService;
use super::stand_in::MockJobService;
use crate::lines::parse;
use crate::servers::nats::NatsTestServer;
use crate::servers::process::{wait_for_match, wait_until};
use crate::support::merged;

/// Returns the adapter's configuration keys for this NATS server, with `changes` merged in.
fn nats_settings(nats: &NatsTestServer, changes: Value) -> Value {
    merged(json!({"natsServer": "127.0.0.1", "natsPort": nats.0.port}), &changes)
}

/// A NATS client that records the messages on one subject, so that a test can see what the adapter has published.
struct RecordingSubscriber {
    /// The parsed messages so far, oldest first.
    messages: Arc<Mutex<Vec<Message>>>,
    /// The task that receives the messages.
    task: tokio::task::JoinHandle<()>,
}

impl RecordingSubscriber {
    /// Subscribes, and waits until the server has the subscription.
    fn new(nats: &NatsTestServer, login: async_nats::ConnectOptions, subject: &'static str) -> Self {
        let runtime = ccrt_network::runtime().unwrap();
        let messages = Arc::<Mutex<Vec<_>>>::default();
        let mut subscription = runtime.block_on(async {
            let client = login.connect(nats.0.address()).await.unwrap();
            let subscription = client.subscribe(subject).await.unwrap();
            // Nobody serves this request. Once the server has said so, it also has the earlier subscription.
            assert!(client.request("nobody", "".into()).await.is_err());
            subscription
        });

        let kept = messages.clone();
        let receive = async move {
            while let Some(message) = subscription.next().await {
                kept.lock().unwrap().extend(parse(str::from_utf8(&message.payload).unwrap()));
            }
        };
        Self { messages, task: runtime.spawn(receive) }
    }

    /// Waits until at least `count` messages have come, and returns all of them.
    fn messages(&self, count: usize) -> Vec<Message> {
        wait_for_match("messages", || self.messages.lock().unwrap().clone(), |messages| messages.len() >= count)
    }
}

impl Drop for RecordingSubscriber {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Returns the JSON in a message's only field, `event`.
fn event_body(message: &Message) -> Value {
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
    for (server, login, subscriber_login) in [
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
        let nats = NatsTestServer::start(&server);
        let subscriber = RecordingSubscriber::new(&nats, subscriber_login, "jobs");
        let service = MockJobService::answering(|request| Some(if request.body["jobId"] == 2 { 422 } else { 200 }));
        let mut adapter = AdapterUnderTest::new(&service.config(nats_settings(&nats, login)));
        let first = FakeSlurmJob::running(1).ended("FAILED");
        adapter.dir.write("seed", &seed).write("user.creds", &credentials);
        adapter.set_jobs(&[first.clone(), FakeSlurmJob::running(2), FakeSlurmJob::running(3)], &[]);
        adapter.start();

        let messages = subscriber.messages(3);
        let starts = service.bodies("start_job", 3);
        let bodies = [&starts[0], &service.bodies("stop_job", 1)[0], &starts[2]].map(Value::clone);
        assert_eq!(Vec::from_iter(messages.iter().map(event_body)), bodies);

        let host = rustix::system::uname().nodename().to_str().unwrap().to_owned();
        let series_and_time =
            |index: usize| (messages[index].series().to_string(), messages[index].time / 1_000_000_000);
        assert_eq!(
            series_and_time(0),
            (format!("job,function=start_job,hostname={host},type=node,type-id=0"), first.start)
        );
        let stop = format!("job,function=stop_job,hostname={host},partition=work,type=node,type-id=0");
        assert_eq!(series_and_time(1), (stop, first.end));
    }
}

#[test]
fn a_dead_nats_delays_no_request() {
    let mut nats = NatsTestServer::start("max_payload: 2000");
    let service = MockJobService::start();
    nats.0.kill();
    let mut adapter = AdapterUnderTest::new(&service.config(nats_settings(&nats, json!({}))));
    adapter.set_jobs(&[1, 2].map(FakeSlurmJob::running), &[]).dir.write("slurm/2.sh", "long ".repeat(100_000));
    adapter.start().wait_for_log("can't publish jobs on NATS");
    assert_eq!(service.bodies("start_job", 2)[1]["metaData"]["jobScript"].as_str().unwrap().len(), 256 << 10);

    nats.restart();
    adapter.wait_for_log("job 2: its start is too large, and goes without its script");
    wait_until("both are published", || adapter.log().matches("its start is submitted").count() == 4);
}

#[test]
fn over_nats_alone_jobs_wait_until_the_server_listens() {
    let nats = NatsTestServer::start("");
    let mut service = RealJobService::new(&json!({
        "nats": {"address": format!("nats://{}", nats.0.address())},
        "main": {"api-subjects": {"subject-job-event": "cluster.jobs"}},
    }));
    let only_nats = nats_settings(&nats, json!({"ccRestSubmitJobs": false, "natsSubject": "cluster.jobs"}));
    let mut adapter = AdapterUnderTest::new(&service.config(only_nats));

    let jobs = [1, 2, 3].map(FakeSlurmJob::running);
    adapter.set_jobs(&jobs, &[]);
    adapter.start().wait_for_log("nobody subscribes to the subject");

    service.backend.start();
    let script = &service.wait_for(3, "running")["metaData"]["jobScript"];
    assert_eq!(script, "#!/bin/sh\nsrun \"job 3\"\n");

    adapter.set_jobs(&[], &completed(&jobs));
    assert_recorded_once(&service, 3);
}
