//! Lists and filters among a million jobs.

use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::Value;

use super::{Client, Server, add_user, cluster};
use crate::measure::{Bench, median, percentile};

const JOBS: u32 = 1_000_000;
const CLUSTERS: u32 = 4;
const USERS: u32 = 2000;
const PROJECTS: u32 = 400;
const NODES: u32 = 1000;
const TAGS: u32 = 20;

/// Between two starts, in seconds. The jobs span three years.
const PACE: i64 = 95;
const DAY: i64 = 86_400;

/// For each kind of list.
const REQUESTS: usize = 200;

/// In cc-backend's tables, which the server copies at its first start. `random` picks numbers below its argument,
/// and `skewed` prefers the small ones, as a few users have most jobs.
fn fill(now: i64) -> String {
    let random = |salt: u32, below: u32| format!("((id * id % 1000003 + id) * {salt} % 999983 % {below})");
    let skewed = |salt: u32, below: u32| format!("({} * {} / {below})", random(salt, below), random(salt + 2, below));
    let user = skewed(7919, USERS);
    let size = random(104_729, 100);
    let fate = random(15_485, 100);
    let place = random(611, CLUSTERS);
    let duration = skewed(1299, 86_400);
    let host = random(3571, NODES);
    let load = random(5081, 800);
    let tag = random(17, TAGS);
    let name = random(8191, 500);
    format!(
        "PRAGMA journal_mode = OFF;
        CREATE TABLE schema_migrations (version, dirty);
        CREATE TABLE job AS WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {JOBS}),
        drawn AS (SELECT id, {user} AS user, {host} AS host, id > {JOBS} - 1500 AS runs,
            CASE WHEN {size} < 70 THEN 1 WHEN {size} < 85 THEN 2 WHEN {size} < 95 THEN 4 WHEN {size} < 99 THEN 8 ELSE 64 END AS nodes
            FROM ids)
        SELECT id, id AS job_id, 'c' || {place} AS cluster, 'main' AS subcluster, {now} - ({JOBS} - id) * {PACE} AS start_time,
            iif(runs, 0, {duration}) AS duration, 'user' || user AS hpc_user, 'project' || (user % {PROJECTS}) AS project,
            iif(id % 5, 'work', 'debug') AS cluster_partition, 'none' AS shared, nodes AS num_nodes, 3 - 2 * runs AS monitoring_status,
            CASE WHEN runs THEN 'running' WHEN {fate} < 80 THEN 'completed' WHEN {fate} < 90 THEN 'failed'
                WHEN {fate} < 96 THEN 'cancelled' ELSE 'timeout' END AS job_state,
            (SELECT json_group_array(json_object('hostname', format('n%04d', (host + ids.id) % {NODES})))
                FROM (SELECT id FROM ids LIMIT 64) AS ids WHERE ids.id <= nodes) AS resources,
            json_object('jobName', 'run-' || {name}, 'jobScript', format('%.600c', '#')) AS meta_data,
            json_object('cpu_load_avg', {load} / 100.0, 'flops_any_avg', {load} / 2.0, 'mem_used_max', {size} * 2.5) AS footprint
        FROM drawn;
        CREATE TABLE tag AS SELECT id, 'app' AS tag_type, 'app' || id AS tag_name, 'global' AS tag_scope FROM job LIMIT {TAGS};
        CREATE TABLE jobtag AS SELECT id AS job_id, 1 + {tag} AS tag_id FROM job WHERE id % 20 = 0;"
    )
}

/// Who asks.
#[derive(Clone, Copy)]
enum Asker {
    Operator,
    User,
    Manager,
}

/// Makes a list's parameters, given a random start of a week.
type Parameters = fn(&mut Rng, i64) -> String;

const LISTS: [(&str, Asker, Parameters); 16] = [
    ("all, pages 1 to 100", Asker::Operator, |random, _| format!("page={}", random.u32(1..=100))),
    ("running on a cluster", Asker::Operator, |random, _| format!("state=running&cluster=c{}", random.u32(..CLUSTERS))),
    ("failed, pages 1 to 20", Asker::Operator, |random, _| format!("state=failed&page={}", random.u32(1..=20))),
    ("of a user", Asker::Operator, |random, _| format!("user=user{}", random.u32(..USERS / 2))),
    ("of a project, failed", Asker::Operator, |random, _| {
        format!("project=project{}&state=failed", random.u32(..PROJECTS))
    }),
    ("by the scheduler's id", Asker::Operator, |random, _| format!("jobId={}", random.u32(1..=JOBS))),
    ("of a week and a cluster", Asker::Operator, |random, week| {
        format!("start-time={week}-{}&cluster=c{}", week + 7 * DAY, random.u32(..CLUSTERS))
    }),
    ("large ones, until a date", Asker::Operator, |_, week| format!("numNodes=32-128&startTime[to]={week}")),
    ("long ones in a partition", Asker::Operator, |random, _| {
        format!("partition=debug&duration[from]={}", random.u32(..43_200))
    }),
    ("by a footprint", Asker::Operator, |random, _| format!("footprint.cpu_load_avg[to]={}", random.u32(1..4))),
    ("by a part of the name", Asker::Operator, |random, _| format!("jobName=run-{}", random.u32(1..50))),
    ("with a tag", Asker::Operator, |random, _| format!("tag={}", random.u32(1..=TAGS))),
    ("on a node", Asker::Operator, |random, _| format!("node=n{:04}", random.u32(..NODES))),
    ("with their scripts", Asker::Operator, |random, _| format!("with-metadata=true&page={}", random.u32(1..=20))),
    ("a user's own", Asker::User, |random, _| format!("page={}", random.u32(1..=20))),
    ("a manager's two projects", Asker::Manager, |random, _| format!("page={}", random.u32(1..=20))),
];

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let folder = bench.path("jobs");
    let now = ccrt_system::now_in_seconds();
    std::fs::create_dir(&folder)?;
    rusqlite::Connection::open(folder.join("job.db"))?.execute_batch(&fill(now))?;
    let clusters: Vec<_> =
        (0..CLUSTERS).map(|number| cluster(&format!("c{number}"), "n[0000-0999]")).collect::<Result<_>>()?;
    let began = Instant::now();
    let server = Server::start(bench, &folder, &clusters)?;
    bench.report("the first start, which copies cc-backend's million jobs", began.elapsed().as_secs_f64(), "s", None);

    let tokens = [
        add_user(bench, &folder, "root", &["--roles", "admin,api"])?,
        add_user(bench, &folder, "user7", &["--roles", "user,api"])?,
        add_user(bench, &folder, "lead", &["--roles", "manager,api", "--projects", "project11,project12"])?,
    ];
    let mut clients: Vec<_> = tokens.iter().map(|token| Client::connect(server.port, token)).collect::<Result<_>>()?;
    let mut random = Rng::with_seed(1);
    let mut idle = Vec::new();
    let mut times = LISTS.map(|_| Vec::new());
    for _ in 0..REQUESTS {
        for ((what, asker, parameters), times) in LISTS.iter().zip(&mut times) {
            let week = now - random.i64(30 * DAY..i64::from(JOBS) * PACE - 30 * DAY);
            let path = format!("/userapi/jobs/?{}", parameters(&mut random, week));
            let (reply, time) = clients[*asker as usize].timed(&path)?;
            ensure!(serde_json::from_slice::<Value>(&reply)?["jobs"][0].is_object(), "{what}: {path} finds no job");
            times.push(time);
            idle.push(clients[Asker::Operator as usize].idle_request()?);
        }
    }
    let idle = median(idle);
    bench.report("a request that touches no data", idle * 1e6, "us", None);
    for ((what, ..), times) in LISTS.iter().zip(&times) {
        bench.report(&format!("the median page: {what}"), median(times.clone()) / idle, "x that", None);
    }
    bench.report("95% of all these pages", percentile(times.concat(), 95) / idle, "x that", Some(50.0));
    bench.report("99%", percentile(times.concat(), 99) / idle, "x that", None);
    let scan = clients[Asker::Operator as usize].timed("/api/jobs/?jobName=none-such")?.1;
    bench.report("the worst case: a part of a name that no job has", scan * 1e3, "ms", None);
    bench.report("peak memory", server.process.peak_mib()?, "MiB", None);
    Ok(())
}
