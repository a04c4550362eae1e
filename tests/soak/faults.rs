//! Chooses the faults of each round of the soak, and causes them.
//!
//! The soak is a long test of agents and servers under load. Each round is a fixed amount of load during which three
//! faults overlap, and a cycle is the rounds in which every fault happens once.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::cluster::{SURVIVOR, SoakCluster, VICTIM};
use super::load::LoadProgress;

/// The process that a fault hits. The number selects one of two such processes, and is [`SURVIVOR`] or [`VICTIM`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FaultTarget {
    Node(usize),
    Nats,
    Relay(usize),
    Server(usize),
}

/// What the soak does to a process under load, to check that the agents and servers recover.
#[derive(Clone, Copy, Debug)]
pub(super) enum SoakFault {
    /// The process gets SIGKILL, and is started again later.
    Kill,
    /// The process shuts down in order, and is started again later.
    Stop,
    /// The process gets SIGSTOP, so its connections stay open and nothing answers.
    Freeze,
    /// The agent reloads a configuration that replaces its sinks and receivers.
    Reload,
}

/// Every fault of the soak, with the process that it hits.
const FAULTS: [(SoakFault, FaultTarget); 15] = [
    (SoakFault::Kill, FaultTarget::Node(VICTIM)),
    (SoakFault::Kill, FaultTarget::Nats),
    (SoakFault::Kill, FaultTarget::Relay(VICTIM)),
    (SoakFault::Kill, FaultTarget::Server(VICTIM)),
    (SoakFault::Stop, FaultTarget::Node(VICTIM)),
    (SoakFault::Stop, FaultTarget::Nats),
    (SoakFault::Stop, FaultTarget::Relay(VICTIM)),
    (SoakFault::Stop, FaultTarget::Server(VICTIM)),
    (SoakFault::Freeze, FaultTarget::Node(VICTIM)),
    (SoakFault::Freeze, FaultTarget::Nats),
    (SoakFault::Freeze, FaultTarget::Relay(VICTIM)),
    (SoakFault::Freeze, FaultTarget::Server(SURVIVOR)),
    (SoakFault::Freeze, FaultTarget::Server(VICTIM)),
    (SoakFault::Reload, FaultTarget::Node(SURVIVOR)),
    (SoakFault::Reload, FaultTarget::Relay(SURVIVOR)),
];

/// The number of faults that overlap in one round.
const FAULTS_PER_ROUND: usize = 3;

/// The number of rounds in which every fault happens once.
pub(super) const ROUNDS_PER_CYCLE: u64 = (FAULTS.len() / FAULTS_PER_ROUND) as u64;

/// A schedule that chooses each round's faults at random, and causes them. Each fault is drawn once before any is
/// repeated, so that a short run has every fault too.
pub(super) struct FaultSchedule {
    random: fastrand::Rng,
    /// The faults that are left in this cycle, in the order in which they come.
    remaining: Vec<(SoakFault, FaultTarget)>,
}

impl FaultSchedule {
    /// Returns the schedule that `seed` determines.
    pub(super) fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), remaining: Vec::new() }
    }

    /// Returns the faults of the next round. No two of them hit the same process.
    pub(super) fn next_round(&mut self) -> Vec<(SoakFault, FaultTarget)> {
        if self.remaining.is_empty() {
            self.remaining = FAULTS.into();
            self.random.shuffle(&mut self.remaining);
            while self.remaining.chunks(FAULTS_PER_ROUND).any(hits_a_process_twice) {
                self.random.shuffle(&mut self.remaining);
            }
        }
        self.remaining.drain(..FAULTS_PER_ROUND).collect()
    }

    /// Begins the faults one after the other, and then ends them in any order, all while samples arrive.
    pub(super) fn inflict(
        &mut self,
        faults: &[(SoakFault, FaultTarget)],
        cluster: &mut SoakCluster,
        progress: &LoadProgress,
    ) {
        let mut faults = faults.to_vec();
        for &(fault, target) in &faults {
            self.pause(progress);
            begin(fault, target, cluster, self.random.u32(1..));
        }

        // Some outages end within the sinks' time limit, and some don't.
        std::thread::sleep(Duration::from_millis(self.random.u64(..2000)));

        self.random.shuffle(&mut faults);
        for (fault, target) in faults {
            self.pause(progress);
            end(fault, target, cluster);
        }
    }

    /// Lets the next step of the load begin, and then sleeps for up to 50 ms.
    fn pause(&mut self, progress: &LoadProgress) {
        progress.advance();
        std::thread::sleep(Duration::from_micros(self.random.u64(..50_000)));
    }
}

/// Returns whether two of `faults` hit the same process.
fn hits_a_process_twice(faults: &[(SoakFault, FaultTarget)]) -> bool {
    let targets: Vec<FaultTarget> = faults.iter().map(|&(_, target)| target).collect();
    (1..targets.len()).any(|index| targets[..index].contains(&targets[index]))
}

/// Returns the id of the running process `target`.
fn pid(target: FaultTarget, cluster: &SoakCluster) -> Pid {
    match target {
        FaultTarget::Node(index) => cluster.nodes[index].pid(),
        FaultTarget::Nats => Pid::from_raw(cluster.nats.0.id().try_into().unwrap()).unwrap(),
        FaultTarget::Relay(index) => cluster.relays[index].pid(),
        FaultTarget::Server(index) => cluster.servers[index].pid(),
    }
}

/// Causes `fault` in `target`. The random number `nonce` makes a reloaded entry differ from the one before.
fn begin(fault: SoakFault, target: FaultTarget, cluster: &mut SoakCluster, nonce: u32) {
    let sink = json!({"max_retries": nonce});
    match (fault, target) {
        (SoakFault::Freeze, _) => kill_process(pid(target, cluster), Signal::STOP).unwrap(),
        (SoakFault::Kill, FaultTarget::Node(index)) => cluster.nodes[index].kill(),
        (SoakFault::Kill, FaultTarget::Nats) => cluster.nats.0.kill(),
        (SoakFault::Kill, FaultTarget::Relay(index)) => cluster.relays[index].kill(),
        (SoakFault::Kill, FaultTarget::Server(index)) => {
            cluster.servers[index].kill();
        }
        (SoakFault::Stop, FaultTarget::Node(index)) => assert_eq!(cluster.nodes[index].stop(), 0),
        (SoakFault::Stop, FaultTarget::Nats) => {
            kill_process(pid(target, cluster), Signal::INT).unwrap();
            cluster.nats.0.wait_for_exit();
        }
        (SoakFault::Stop, FaultTarget::Relay(index)) => assert_eq!(cluster.relays[index].stop(), 0),
        (SoakFault::Stop, FaultTarget::Server(index)) => {
            cluster.servers[index].stop();
        }
        (SoakFault::Reload, FaultTarget::Node(index)) => {
            let receiver = json!({"max_connections": 1000 + nonce % 1000});
            let change = json!({"receivers": {"in": receiver}, "sinks": {"bus": sink}});
            assert!(cluster.nodes[index].configure(&change).reload());
        }
        (SoakFault::Reload, FaultTarget::Relay(index)) => {
            let receiver = json!({"jetstream": {"max_size": format!("{}MiB", 1000 + nonce % 1000)}});
            let change = json!({"receivers": {"bus": receiver}, "sinks": {"first": sink, "second": sink}});
            assert!(cluster.relays[index].configure(&change).reload());
        }
        (SoakFault::Reload, FaultTarget::Nats | FaultTarget::Server(_)) => unreachable!("only agents reload"),
    }
}

/// Ends `fault`, so that `target` runs again.
fn end(fault: SoakFault, target: FaultTarget, cluster: &mut SoakCluster) {
    match (fault, target) {
        (SoakFault::Reload, _) => {}
        (SoakFault::Freeze, _) => kill_process(pid(target, cluster), Signal::CONT).unwrap(),
        (_, FaultTarget::Node(index)) => cluster.nodes[index].start(),
        (_, FaultTarget::Nats) => cluster.nats.restart(),
        (_, FaultTarget::Relay(index)) => cluster.relays[index].start(),
        (_, FaultTarget::Server(index)) => cluster.servers[index].start(),
    }
}
