//! What goes wrong, and in which order.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::cluster::{Cluster, SURVIVOR, VICTIM};
use super::load::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Node(usize),
    Nats,
    Relay(usize),
    Server(usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Kill,
    Stop,
    /// Its connections stay open, and nothing answers.
    Freeze,
    /// Its sinks and receivers are replaced.
    Reload,
}

const FAULTS: [(Fault, Part); 15] = [
    (Fault::Kill, Part::Node(VICTIM)),
    (Fault::Kill, Part::Nats),
    (Fault::Kill, Part::Relay(VICTIM)),
    (Fault::Kill, Part::Server(VICTIM)),
    (Fault::Stop, Part::Node(VICTIM)),
    (Fault::Stop, Part::Nats),
    (Fault::Stop, Part::Relay(VICTIM)),
    (Fault::Stop, Part::Server(VICTIM)),
    (Fault::Freeze, Part::Node(VICTIM)),
    (Fault::Freeze, Part::Nats),
    (Fault::Freeze, Part::Relay(VICTIM)),
    (Fault::Freeze, Part::Server(SURVIVOR)),
    (Fault::Freeze, Part::Server(VICTIM)),
    (Fault::Reload, Part::Node(SURVIVOR)),
    (Fault::Reload, Part::Relay(SURVIVOR)),
];

const FAULTS_PER_ROUND: usize = 3;
pub(super) const ROUNDS_PER_DECK: u64 = (FAULTS.len() / FAULTS_PER_ROUND) as u64;

/// Shuffled like cards, so that a short run has every fault too.
pub(super) struct Deck {
    random: fastrand::Rng,
    rest: Vec<(Fault, Part)>,
}

impl Deck {
    pub(super) fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), rest: Vec::new() }
    }

    /// The faults of one round, each of another part.
    pub(super) fn deal(&mut self) -> Vec<(Fault, Part)> {
        let repeats = |hand: &[(Fault, Part)]| (1..hand.len()).any(|n| hand[..n].iter().any(|one| one.1 == hand[n].1));
        if self.rest.is_empty() {
            self.rest = FAULTS.into();
            self.random.shuffle(&mut self.rest);
            while self.rest.chunks(FAULTS_PER_ROUND).any(repeats) {
                self.random.shuffle(&mut self.rest);
            }
        }
        self.rest.drain(..FAULTS_PER_ROUND).collect()
    }

    /// Begins the faults one after the other, and then ends them in any order, all while samples arrive.
    pub(super) fn inflict(&mut self, faults: &[(Fault, Part)], cluster: &mut Cluster, progress: &Progress) {
        let mut faults = faults.to_vec();
        for &(fault, part) in &faults {
            self.pause(progress);
            begin(fault, part, cluster, self.random.u32(1..));
        }
        // Some outages end within the sinks' time limit, and some don't.
        std::thread::sleep(Duration::from_millis(self.random.u64(..2000)));
        self.random.shuffle(&mut faults);
        for (fault, part) in faults {
            self.pause(progress);
            end(fault, part, cluster);
        }
    }

    fn pause(&mut self, progress: &Progress) {
        progress.advance();
        std::thread::sleep(Duration::from_micros(self.random.u64(..50_000)));
    }
}

fn pid(part: Part, cluster: &Cluster) -> Pid {
    match part {
        Part::Node(index) => cluster.nodes[index].pid(),
        Part::Nats => Pid::from_raw(cluster.nats.0.id().try_into().unwrap()).unwrap(),
        Part::Relay(index) => cluster.relays[index].pid(),
        Part::Server(index) => cluster.servers[index].pid(),
    }
}

/// `novelty` makes a reloaded entry differ from the one before.
fn begin(fault: Fault, part: Part, cluster: &mut Cluster, novelty: u32) {
    let sink = json!({"max_retries": novelty});
    match (fault, part) {
        (Fault::Freeze, _) => kill_process(pid(part, cluster), Signal::STOP).unwrap(),
        (Fault::Kill, Part::Node(index)) => cluster.nodes[index].kill(),
        (Fault::Kill, Part::Nats) => cluster.nats.0.kill(),
        (Fault::Kill, Part::Relay(index)) => cluster.relays[index].kill(),
        (Fault::Kill, Part::Server(index)) => _ = cluster.servers[index].kill(),
        (Fault::Stop, Part::Node(index)) => assert_eq!(cluster.nodes[index].stop(), 0),
        (Fault::Stop, Part::Nats) => {
            kill_process(pid(part, cluster), Signal::INT).unwrap();
            cluster.nats.0.wait_for_its_end();
        }
        (Fault::Stop, Part::Relay(index)) => assert_eq!(cluster.relays[index].stop(), 0),
        (Fault::Stop, Part::Server(index)) => _ = cluster.servers[index].stop(),
        (Fault::Reload, Part::Node(index)) => {
            let receiver = json!({"max_connections": 1000 + novelty % 1000});
            let change = json!({"receivers": {"in": receiver}, "sinks": {"bus": sink}});
            assert!(cluster.nodes[index].configure(&change).reload());
        }
        (Fault::Reload, Part::Relay(index)) => {
            let receiver = json!({"jetstream": {"max_size": format!("{}MiB", 1000 + novelty % 1000)}});
            let change = json!({"receivers": {"bus": receiver}, "sinks": {"first": sink, "second": sink}});
            assert!(cluster.relays[index].configure(&change).reload());
        }
        (Fault::Reload, Part::Nats | Part::Server(_)) => unreachable!("only agents reload"),
    }
}

fn end(fault: Fault, part: Part, cluster: &mut Cluster) {
    match (fault, part) {
        (Fault::Reload, _) => {}
        (Fault::Freeze, _) => kill_process(pid(part, cluster), Signal::CONT).unwrap(),
        (_, Part::Node(index)) => cluster.nodes[index].start(),
        (_, Part::Nats) => cluster.nats.restart(),
        (_, Part::Relay(index)) => cluster.relays[index].start(),
        (_, Part::Server(index)) => cluster.servers[index].start(),
    }
}
