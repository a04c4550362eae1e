//! Measures the server's lists and filters among a million jobs.
//!
//! The jobs start out in a database of cc-backend, ClusterCockpit's web server. A job's footprint is a few summary
//! figures of its metrics, such as its mean load.

use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::Value;

use super::{MeasuredServer, add_user, cluster_definition, time_trivial_request, timed_get};
use crate::measure::{median, percentile};
use crate::run::BenchmarkRun;

const JOBS: u32 = 1_000_000;
const CLUSTERS: u32 = 4;
const USERS: u32 = 2000;
const PROJECTS: u32 = 400;
const NODES: u32 = 1000;
const TAGS: u32 = 20;

/// The time between the starts of two jobs. The jobs span three years.
const SECONDS_BETWEEN_STARTS: i64 = 95;
const SECONDS_PER_DAY: i64 = 86_400;

/// The number of timed requests for each kind of list.
const REQUESTS_PER_LIST: usize = 200;

/// Returns an SQL expression that derives a pseudo-random number below `limit` from the column `id`.
/// Each `salt` gives another sequence of numbers.
fn random_sql(salt: u32, limit: u32) -> String {
    format!("((id * id % 1000003 + id) * {salt} % 999983 % {limit})")
}

/// Returns an expression for a pseudo-random number, as [`random_sql`] does, but with small numbers more likely, as a
/// few users have most jobs.
fn skewed_sql(salt: u32, limit: u32) -> String {
    format!("({} * {} / {limit})", random_sql(salt, limit), random_sql(salt + 2, limit))
}

/// Returns the SQL that creates the jobs in cc-backend's tables, which the server copies at its first start.
fn create_jobs_sql(now: i64) -> String {
    let user = skewed_sql(7919, USERS);
    let size = random_sql(104_729, 100);
    let outcome = random_sql(15_485, 100);
    let cluster = random_sql(611, CLUSTERS);
    let duration = skewed_sql(1299, 86_400);
    let host = random_sql(3571, NODES);
    let load = random_sql(5081, 800);
    let tag = random_sql(17, TAGS);
    let name = random_sql(8191, 500);
    format!(
        "PRAGMA journal_mode = OFF;
        CREATE TABLE schema_migrations (version, dirty);
        CREATE TABLE job AS WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {JOBS}),
        drawn AS (SELECT id, {user} AS user, {host} AS host, id > {JOBS} - 1500 AS runs,
            CASE WHEN {size} < 70 THEN 1 WHEN {size} < 85 THEN 2 WHEN {size} < 95 THEN 4 WHEN {size} < 99 THEN 8 ELSE 64 END AS nodes
            FROM ids)
        SELECT id, id AS job_id, 'c' || {cluster} AS cluster, 'main' AS subcluster, {now} - ({JOBS} - id) * {SECONDS_BETWEEN_STARTS} AS start_time,
            iif(runs, 0, {duration}) AS duration, 'user' || user AS hpc_user, 'project' || (user % {PROJECTS}) AS project,
            iif(id % 5, 'work', 'debug') AS cluster_partition, 'none' AS shared, nodes AS num_nodes, 3 - 2 * runs AS monitoring_status,
            CASE WHEN runs THEN 'running' WHEN {outcome} < 80 THEN 'completed' WHEN {outcome} < 90 THEN 'failed'
                WHEN {outcome} < 96 THEN 'cancelled' ELSE 'timeout' END AS job_state,
            (SELECT json_group_array(json_object('hostname', format('n%04d', (host + ids.id) % {NODES})))
                FROM (SELECT id FROM ids LIMIT 64) AS ids WHERE ids.id <= nodes) AS resources,
            json_object('jobName', 'run-' || {name}, 'jobScript', format('%.600c', '#')) AS meta_data,
            json_object('cpu_load_avg', {load} / 100.0, 'flops_any_avg', {load} / 2.0, 'mem_used_max', {size} * 2.5) AS footprint
        FROM drawn;
        CREATE TABLE tag AS SELECT id, 'app' AS tag_type, 'app' || id AS tag_name, 'global' AS tag_scope FROM job LIMIT {TAGS};
        CREATE TABLE jobtag AS SELECT id AS job_id, 1 + {tag} AS tag_id FROM job WHERE id % 20 = 0;"
    )
}

/// The kind of user who requests a list, which decides the jobs that the list may show.
#[derive(Clone, Copy)]
enum ListReader {
    Operator,
    User,
    Manager,
}

/// A function that makes a list's query string, given the random start of a week in Unix seconds.
type QueryGenerator = fn(&mut Rng, i64) -> String;

/// The measured lists: the label of each, the user who requests it, and its query.
const LISTS: [(&str, ListReader, QueryGenerator); 16] = [
    ("all, pages 1 to 100", ListReader::Operator, |random, _| format!("page={}", random.u32(1..=100))),
    ("running on a cluster", ListReader::Operator, |random, _| {
        format!("state=running&cluster=c{}", random.u32(..CLUSTERS))
    }),
    ("failed, pages 1 to 20", ListReader::Operator, |random, _| format!("state=failed&page={}", random.u32(1..=20))),
    ("of a user", ListReader::Operator, |random, _| format!("user=user{}", random.u32(..USERS / 2))),
    ("of a project, failed", ListReader::Operator, |random, _| {
        format!("project=project{}&state=failed", random.u32(..PROJECTS))
    }),
    ("by the scheduler's id", ListReader::Operator, |random, _| format!("jobId={}", random.u32(1..=JOBS))),
    ("of a week and a cluster", ListReader::Operator, |random, week| {
        format!("start-time={week}-{}&cluster=c{}", week + 7 * SECONDS_PER_DAY, random.u32(..CLUSTERS))
    }),
    ("large ones, until a date", ListReader::Operator, |_, week| format!("numNodes=32-128&startTime[to]={week}")),
    ("long ones in a partition", ListReader::Operator, |random, _| {
        format!("partition=debug&duration[from]={}", random.u32(..43_200))
    }),
    ("by a footprint", ListReader::Operator, |random, _| format!("footprint.cpu_load_avg[to]={}", random.u32(1..4))),
    ("by a part of the name", ListReader::Operator, |random, _| format!("jobName=run-{}", random.u32(1..50))),
    ("with a tag", ListReader::Operator, |random, _| format!("tag={}", random.u32(1..=TAGS))),
    ("on a node", ListReader::Operator, |random, _| format!("node=n{:04}", random.u32(..NODES))),
    ("with their scripts", ListReader::Operator, |random, _| format!("with-metadata=true&page={}", random.u32(1..=20))),
    ("a user's own", ListReader::User, |random, _| format!("page={}", random.u32(1..=20))),
    ("a manager's two projects", ListReader::Manager, |random, _| format!("page={}", random.u32(1..=20))),
];

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let folder = bench.path("jobs");
    let now = ccrt_system::now_in_seconds();
    std::fs::create_dir(&folder)?;
    rusqlite::Connection::open(folder.join("job.db"))?.execute_batch(&create_jobs_sql(now))?;
    let mut clusters = Vec::new();
    for number in 0..CLUSTERS {
        clusters.push(cluster_definition(&format!("c{number}"), "n[0000-0999]")?);
    }

    let began = Instant::now();
    let server = MeasuredServer::start(bench, &folder, &clusters)?;
    bench.report("the first start, which copies cc-backend's million jobs", began.elapsed().as_secs_f64(), "s", None);

    let operator_token = add_user(bench, &folder, "root", &["--roles", "admin,api"])?;
    let user_token = add_user(bench, &folder, "user7", &["--roles", "user,api"])?;
    let manager_token =
        add_user(bench, &folder, "lead", &["--roles", "manager,api", "--projects", "project11,project12"])?;
    let mut operator = server.connect(&operator_token)?;
    let mut user = server.connect(&user_token)?;
    let mut manager = server.connect(&manager_token)?;

    let mut random = Rng::with_seed(1);
    let mut trivial_seconds = Vec::new();
    let mut seconds_by_list = LISTS.map(|_| Vec::new());
    for _ in 0..REQUESTS_PER_LIST {
        for ((label, reader, make_query), seconds) in LISTS.iter().zip(&mut seconds_by_list) {
            let month = 30 * SECONDS_PER_DAY;
            let week = now - random.i64(month..i64::from(JOBS) * SECONDS_BETWEEN_STARTS - month);
            let path = format!("/userapi/jobs/?{}", make_query(&mut random, week));
            let connection = match reader {
                ListReader::Operator => &mut operator,
                ListReader::User => &mut user,
                ListReader::Manager => &mut manager,
            };

            let reply = timed_get(connection, &path)?;
            let page: Value = serde_json::from_slice(&reply.body)?;
            ensure!(page["jobs"][0].is_object(), "{label}: {path} finds no job");
            seconds.push(reply.seconds);
            trivial_seconds.push(time_trivial_request(&mut operator)?);
        }
    }

    let trivial = median(trivial_seconds);
    bench.report("a request that touches no data", trivial * 1e6, "us", None);
    for ((label, ..), seconds) in LISTS.iter().zip(&seconds_by_list) {
        bench.report(&format!("the median page: {label}"), median(seconds.clone()) / trivial, "x that", None);
    }
    bench.report("95% of all these pages", percentile(seconds_by_list.concat(), 95) / trivial, "x that", Some(50.0));
    bench.report("99%", percentile(seconds_by_list.concat(), 99) / trivial, "x that", None);

    let full_scan = timed_get(&mut operator, "/api/jobs/?jobName=none-such")?;
    bench.report("the worst case: a part of a name that no job has", full_scan.seconds * 1e3, "ms", None);
    bench.report("peak memory", server.process.peak_mib()?, "MiB", None);
    Ok(())
}
