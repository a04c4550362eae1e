//! Reads the table `jobs` from this machine, while a real Slurm runs two jobs on it.

use std::collections::BTreeMap;

use ccrt_local_jobs::LocalJobReader;
use ccrt_system::Host;

use super::cluster::{BoundSlurmJob, RealSlurmCluster, SlurmJobBinding};
use crate::servers::process::wait_until;

/// The rows for hardware threads, GPUs and the node. Those for cores and sockets depend on the machine.
type JobRows = BTreeMap<String, Vec<String>>;

fn wait_for_rows(reader: &mut LocalJobReader, expected: &JobRows) {
    wait_until(&format!("{expected:?}"), || {
        let Some(table) = reader.refresh() else { return false };
        let mut rows = JobRows::from_iter(table.rows);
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
