//! Tests jobs that are known by their control groups.

use crate::node::{ALICE, BOB, FixtureNode, SCOPE};

#[test]
fn a_job_has_its_cpuset_from_its_start_to_its_end() {
    let mut node = FixtureNode::new();
    assert!(!node.refresh());
    node.add_job(12, "2", "SLURM_JOB_ACCOUNT=physics SLURM_JOB_ID=99 SLURM_JOB_USER=bob");
    node.write(&format!("{SCOPE}/job_12/cpuset.cpus"), "2,4-7\n");
    node.expect("", "core/4=12 core/6=12 die/1=12 hwthread/2=12 hwthread/4=12 hwthread/5=12 hwthread/6=12 hwthread/7=12 memoryDomain/1=12 socket/1=12");
    node.expect_row("hwthread/2", ["12", "alice", "physics", "61001"]);
    assert!((0..1000).all(|_| !node.refresh()));

    node.write(&format!("{SCOPE}/job_12/cpuset.cpus"), "0-7\n");
    node.expect("node", "=12");
    node.remove(&format!("{SCOPE}/job_12"));
    node.expect("", "");
}

#[test]
fn every_layout_of_version_2_is_found() {
    for folder in [
        "system.slice/g1_slurmstepd.scope/job_12",
        "system.slice/slurmstepd.scope/sEKNKTV3WPV500",
        "hpc.slice/hpc-slurm.slice/slurmstepd.scope/sEKNKTV3WPV500",
    ] {
        let mut node = FixtureNode::new();
        node.add_step(&format!("sys/fs/cgroup/{folder}"), "12.0", 120, BOB, "0", "");
        node.write(&format!("sys/fs/cgroup/{folder}/cpuset.cpus"), "0-1\n");
        node.expect_row("core/0", ["12", "bob", "", "61002"]);
    }
}

#[test]
fn version_1_names_the_user_and_may_have_any_of_the_controllers() {
    let mut node = FixtureNode::new();
    node.write("sys/fs/cgroup/cpuset/slurm/uid_61002/job_7/cpuset.cpus", "0-1\n");
    node.write("sys/fs/cgroup/freezer/slurm/uid_61002/job_7/step_0/cgroup.procs", "71\n");
    node.write("sys/fs/cgroup/cpu,cpuacct/slurm_g1/uid_61999/job_8/step_batch/task_0/cgroup.procs", "81\n82\n");
    node.add_task(82, 80, 0, "3", "");
    node.expect("hwthread/", "0=7 1=7 3=8");
    node.expect_row("hwthread/0", ["7", "bob", "", "61002"]);
    node.expect_row("hwthread/3", ["8", "61999", "", "61999"]);
}

#[test]
fn without_constrain_cores_the_affinity_of_every_thread_counts() {
    let mut node = FixtureNode::new();
    node.add_job(12, "0", "");
    node.write("proc/121/status", format!("Uid:\t{ALICE}\nThreads:\t2\nCpus_allowed_list:\t0\n"));
    node.write("proc/121/task/125/status", "Cpus_allowed_list:\t1-2\n");
    node.add_step(&format!("{SCOPE}/job_12"), "12.extern", 126, 0, "0-7", "");
    node.add_job(13, "2-3", "");
    node.expect("hwthread/", "0=12 1=12 3=13");

    // No event tells of this change.
    node.add_task(131, 130, ALICE, "0-7", "");
    node.expect("hwthread/", "3=13 4=13 5=13 6=13 7=13");
}

#[test]
fn jobs_that_may_run_anywhere_have_the_node_only_while_alone() {
    for cpuset in ["\n", "0-7\n"] {
        let mut node = FixtureNode::new();
        for job in [12, 13] {
            node.add_job(job, "0-7", "");
            node.write(&format!("{SCOPE}/job_{job}/cpuset.cpus"), cpuset);
        }
        node.expect("", "");
        node.remove(&format!("{SCOPE}/job_12"));
        node.expect("node", "=13");

        // A job that only holds an allocation is on the node, but runs on no thread.
        node.add_step(&format!("{SCOPE}/job_14"), "14.extern", 140, 0, "0-7", "");
        node.expect("node", "");
        node.expect("socket/", "0=13 1=13");
    }
}

#[test]
fn a_job_whose_processes_or_id_are_unknown_still_keeps_others_from_its_threads() {
    let mut node = FixtureNode::new();
    node.add_job(12, "0-3", "");
    node.write(&format!("{SCOPE}/sEKNKTV3WPV500/cpuset.cpus"), "2-5\n");
    node.expect("hwthread/", "0=12 1=12");
    node.write(&format!("{SCOPE}/job_14/cpuset.cpus"), "\n");
    node.expect("", "");
}

#[test]
fn leftover_and_users_own_groups_are_no_jobs() {
    let mut node = FixtureNode::new();
    node.add_job(12, "0-7", "");
    node.write(&format!("{SCOPE}/job_11/cpuset.cpus"), "0-3\n");
    node.write(&format!("{SCOPE}/job_11/step_0/user/cgroup.procs"), "");
    node.write(&format!("{SCOPE}/system/cgroup.procs"), "5\n");
    node.write("sys/fs/cgroup/user.slice/user-61002.slice/slurmstepd.scope/job_9/cpuset.cpus", "0-7\n");
    node.expect("node", "=12");
}

#[test]
fn threads_that_are_kept_for_the_system_are_not_needed_for_the_node() {
    let mut node = FixtureNode::new();
    node.write("sys/fs/cgroup/system.slice/slurmd.service/cpuset.cpus", "6-7\n");
    node.add_job(12, "0-5", "");
    node.expect("node", "=12");
    node.expect("core/", "0=12 2=12 4=12");
}

#[test]
fn an_account_that_would_harm_a_tag_is_left_out() {
    for account in ["a\\", "a\nb", "a\u{1b}[0m", "a\u{202e}b", "(null)", &"a".repeat(100_000)] {
        let mut node = FixtureNode::new();
        node.add_job(12, "0", &format!("SLURM_JOB_ACCOUNT={account}"));
        node.expect_row("hwthread/0", ["12", "alice", "", "61001"]);
    }
}
