//! Reads the table `jobs` from this machine, while a real Slurm runs two jobs on it.

use std::collections::BTreeMap;

use ccrt_local_jobs::LocalJobReader;
use ccrt_system::Host;
use serde_json::json;

use super::cluster::{BoundSlurmJob, RealSlurmCluster, SlurmJobBinding};
use crate::lines::parse;
use crate::servers::process::wait_until;
use crate::test_agent::TestAgent;

/// The rows for hardware threads, GPUs and the node. Those for cores and sockets depend on the machine.
type JobRows = BTreeMap<String, Vec<String>>;

fn wait_for_rows(reader: &mut LocalJobReader, expected: &JobRows) {
    wait_until(&format!("{expected:?}"), || {
        let Some(table) = reader.refresh() else { return false };
        let mut rows = table.rows.to_sorted();
        rows.retain(|key, _| key.starts_with("hwthread/") || key.starts_with("accelerator/") || key == "node");
        eprintln!("the table is {rows:?}");
        rows == *expected
    });
}

fn row_of(job: &BoundSlurmJob, account: &str) -> Vec<String> {
    let uid = rustix::process::getuid().as_raw();
    vec![job.id.to_string(), ccrt_system::user_name(uid), account.to_owned(), uid.to_string()]
}

fn check_two_jobs(binding: SlurmJobBinding) {
    let slurm = RealSlurmCluster::start_binding(binding);
    let host = Host::default();
    let mut reader = LocalJobReader::new(host.root(), host.hwthreads());
    wait_for_rows(&mut reader, &JobRows::new());

    let first = slurm.start_bound_job(&["--account=physics"]);
    let second = slurm.start_bound_job(&["--account=biology", "--gres=gpu:v100:1"]);
    assert_ne!(first.hwthread, second.hwthread);
    let mut expected = JobRows::from([
        (format!("hwthread/{}", first.hwthread), row_of(&first, "physics")),
        (format!("hwthread/{}", second.hwthread), row_of(&second, "biology")),
    ]);
    // The cluster's GPUs are made up. On a machine with real ones, Slurm's numbers would stand for those.
    expected.insert("accelerator/2".to_owned(), row_of(&second, "biology"));
    wait_for_rows(&mut reader, &expected);
    // An agent that starts under running jobs finds them too.
    wait_for_rows(&mut LocalJobReader::new(host.root(), host.hwthreads()), &expected);

    slurm.release(first.id);
    expected.remove(&format!("hwthread/{}", first.hwthread));
    wait_for_rows(&mut reader, &expected);
    slurm.release(second.id);
    wait_for_rows(&mut reader, &JobRows::new());
}

#[test]
fn two_jobs_have_their_own_threads_in_every_binding_that_this_machine_allows() {
    check_two_jobs(SlurmJobBinding::Affinity);
    if SlurmJobBinding::has_cgroups_v1() {
        check_two_jobs(SlurmJobBinding::CgroupsV1 { constrains_cores: false });
        check_two_jobs(SlurmJobBinding::CgroupsV1 { constrains_cores: true });
    }
}

/// Returns the tags `jobid` and `account` of the agent's samples of one thread, without those that repeat the previous.
fn owners_over_time(agent: &TestAgent, job: &BoundSlurmJob) -> Vec<String> {
    let mut owners = Vec::new();
    for message in parse(&agent.lines_starting("cpu_user,").join("\n")) {
        let tag = |key| message.series().tag(key).unwrap_or("-").to_owned();
        if tag("type") == "hwthread" && tag("type-id") == job.hwthread.to_string() {
            owners.push(format!("{} {}", tag("jobid"), tag("account")));
        }
    }
    owners.dedup();
    owners
}

#[test]
fn an_agent_tags_the_samples_of_two_jobs_from_their_start_to_their_end() {
    let slurm = RealSlurmCluster::start_binding(SlurmJobBinding::Affinity);
    let mut agent = TestAgent::new(json!({
        "main": {"interval": "200ms", "duration": "50ms"},
        "receivers": null,
        "collectors": {"cpustat": {}},
        "router": {"process_messages": {"job_tags": ["jobid", "account"]}},
        "sinks": {"out": {"flush_delay": "50ms"}},
    }));
    agent.start_on_this_machine();
    agent.wait_for_lines_starting("cpu_user,", 1);

    let first = slurm.start_bound_job(&["--account=physics"]);
    let second = slurm.start_bound_job(&["--account=biology"]);
    let wait_for_owners = |job: &BoundSlurmJob, expected: &[&str]| {
        wait_until(&format!("{expected:?}"), || {
            let owners = owners_over_time(&agent, job);
            eprintln!("the thread {} has had {owners:?}", job.hwthread);
            owners == expected
        });
    };
    let first_owner = format!("{} physics", first.id);
    let second_owner = format!("{} biology", second.id);
    wait_for_owners(&first, &["- -", &first_owner]);
    wait_for_owners(&second, &["- -", &second_owner]);

    slurm.release(first.id);
    wait_for_owners(&first, &["- -", &first_owner, "- -"]);
    wait_for_owners(&second, &["- -", &second_owner]);
    slurm.release(second.id);
    wait_for_owners(&second, &["- -", &second_owner, "- -"]);
}
