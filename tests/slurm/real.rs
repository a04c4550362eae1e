//! Follows jobs from `sbatch` to the job archive, with a real Slurm and a real server.
//!
//! The adapter is `runtime slurm`, which reports Slurm's jobs to the server. A hook is the script by which slurmctld
//! tells the adapter that a job has begun or ended.

use serde_json::json;

use super::adapter::AdapterUnderTest;
use super::cluster::RealSlurmCluster;
use super::records::now;
use super::service::RealJobService;
use crate::servers::process::wait_until;
use crate::support::{RUNTIME_BINARY, repository_path};

/// The `monitoringStatus` of a job that has been archived.
const ARCHIVED: u8 = 3;

/// Returns the shipped hook script, changed to use this binary and this adapter. On a busy machine a hook may give up,
/// and no poll makes up for that here, so the script runs the hook three times.
fn hook_script(adapter: &AdapterUnderTest) -> String {
    let script = std::fs::read_to_string(repository_path("configs/slurm-hook.sh")).unwrap();
    let config = adapter.dir.path("config.json");
    let call = script.lines().find(|line| line.starts_with("/usr/local/bin/runtime")).unwrap();
    script
        .replace(call, &[call; 3].join("\n"))
        .replace("/usr/local/bin/runtime", RUNTIME_BINARY)
        .replace("/etc/cc-slurm-adapter/config.json", config.to_str().unwrap())
}

#[test]
fn jobs_of_a_real_slurm_are_started_stopped_and_archived() {
    let service = RealJobService::running();
    let mut adapter = AdapterUnderTest::new(&service.config(json!({"slurmPollInterval": 3600})));
    let mut slurm = RealSlurmCluster::start(&hook_script(&adapter));
    // All five servers listen only on 127.0.0.1.
    assert_eq!(slurm.listening_addresses(), ["0100007F"; 5]);
    adapter.environment = slurm.environment();
    adapter.environment.push(("TZ", "America/Lima".into()));
    adapter.start().wait_for_log(r#""sinfo" "--local""#);

    // No poll is due, so the hooks bring this job.
    let typed = slurm.submit(&["-w", "a1", "-c4", "--gres=gpu:a100:1,gpu:v100:1", "-t5", "-J", "typed"], 0);
    let job = service.wait_for(typed, "running");
    let resources = json!([{"hostname": "a1", "hwthreads": [0, 1, 8, 9], "accelerators": ["0:0A:0.0", "0:0C:0.0"]}]);
    assert_eq!(job["resources"], resources);
    assert_eq!(
        json!([job["numHwthreads"], job["numAcc"], job["walltime"], job["partition"]]),
        json!([4, 2, 300, "work"])
    );
    assert!(job["metaData"]["jobScript"].as_str().unwrap().contains(".released"));
    assert!(job["metaData"]["slurmInfo"].as_str().unwrap().contains("JobName=typed"));

    // The job gets samples, ends, and is archived with them.
    let start = job["startTime"].as_i64().unwrap();
    service.backend.write(
        (start..=now()).map(|time| format!("cpu_load,cluster=alex,hostname=a1,type=node value=4 {time}\n")).collect(),
    );
    slurm.release(typed);
    service.wait_for(typed, "completed");
    service.backend.wait_for_status(job["id"].as_i64().unwrap(), ARCHIVED);
    let archived = service.backend.archived(&job, "meta.json").unwrap();
    assert_eq!(archived["statistics"]["cpu_load"]["avg"].as_f64(), Some(4.0));
    assert_eq!((&archived["resources"], &archived["jobState"]), (&resources, &json!("completed")));

    // These jobs begin while the adapter is dead, and slurmdbd is dead when the adapter returns.
    adapter.kill();
    wait_until("the nodes are free", || slurm.run(&["squeue", "-h"]).is_empty());
    // The second argument of `submit` is the job's exit code, so `wide` will fail.
    let wide = slurm.submit(&["-N2", "-c2", "--gres=gpu:1", "--exclusive=user"], 3);
    let requeued = slurm.submit(&[], 0);
    let held = slurm.submit(&["--hold"], 0);
    let array = slurm.submit(&["--array=1-2"], 0);
    wait_until("all run", || slurm.run(&["squeue", "-h", "-tR"]).lines().count() == 4);
    slurm.run(&["scancel", &held.to_string()]);

    slurm.accounting.kill();
    adapter.configure(&json!({"slurmPollInterval": 1})).start();
    let job = service.wait_for(wide, "running");
    let share = |host| json!({"hostname": host, "hwthreads": [0, 8], "accelerators": ["0:0A:0.0"]});
    assert_eq!((&job["resources"], &job["shared"]), (&json!([share("a1"), share("a2")]), &json!("single_user")));
    assert_eq!(service.wait_for(array + 1, "running")["arrayJobId"], array);
    service.wait_for(requeued, "running");
    adapter.wait_for_log("can't read the accounting of alex");
    slurm.accounting.start().wait_for_tcp();

    slurm.run(&["scontrol", "requeuehold", &requeued.to_string()]);
    slurm.run(&["scancel", &format!("{array}_1")]);
    for job in [wide, array] {
        slurm.release(job);
    }

    let ends = [
        (typed, "completed"),
        (wide, "failed"),
        (requeued, "preempted"),
        (array, "completed"),
        (array + 1, "cancelled"),
    ];
    for (job, state) in ends {
        service.wait_for(job, state);
    }
    assert_eq!(service.ids(), ends.map(|(job, _)| job));
    assert!(!adapter.log().contains("report the nodes") && !adapter.log().contains("is no operator"));

    // Without its controller, this Slurm's squeue prints no job and exits with 0.
    slurm.controller.kill();
    adapter.wait_for_log("can't read the queue of alex");
    adapter.stop();
}
