//! Tests jobs that are known by their `slurmstepd`.

use crate::node::{ALICE, BOB, FixtureNode};

#[test]
fn a_job_has_the_threads_of_all_descendants_of_its_daemons() {
    let mut node = FixtureNode::new();
    node.add_daemon(900, 0, "12.batch");
    node.add_task(901, 900, ALICE, "0", "SLURM_JOB_ACCOUNT=physics");
    node.add_task(30, 901, ALICE, "1", "SLURM_JOB_ACCOUNT=other");
    node.add_daemon(910, 0, "13.0");
    node.add_task(911, 910, BOB, "4", "");
    node.expect("hwthread/", "0=12 1=12 4=13");
    node.expect_row("core/0", ["12", "alice", "physics", "61001"]);

    node.add_daemon(920, 0, "13.1");
    node.add_task(921, 920, BOB, "5", "");
    node.remove("proc/900");
    node.expect("hwthread/", "4=13 5=13");
    node.remove("proc/910");
    node.expect("hwthread/", "5=13");
}

#[test]
fn a_daemon_is_found_when_it_gets_its_title() {
    let mut node = FixtureNode::new();
    node.write("proc/900/status", "Name:\tslurmd\nUid:\t0\n");
    assert!(!node.refresh());
    node.add_daemon(900, 0, "12.batch");
    assert!(!node.refresh());
    node.add_task(901, 900, ALICE, "0", "");
    node.expect("hwthread/", "0=12");
}

#[test]
fn neither_a_users_title_nor_an_environment_makes_a_job() {
    let mut node = FixtureNode::new();
    node.add_daemon(900, BOB, "12.batch");
    node.add_task(901, 900, BOB, "0", "SLURM_JOB_ID=12 SLURM_JOB_GPUS=0");
    node.add_daemon(910, 0, "13.batch");
    std::os::unix::fs::symlink("/usr/bin/sudo", node.path("proc/910/exe")).unwrap();
    node.add_task(911, 910, BOB, "1", "");
    assert!((0..5).all(|_| !node.refresh()));
}
