//! Tests the server on files from outside this project: a real archive, real clusters, and the manual of cc-backend's
//! REST API.
//!
//! cc-backend is the job server that `runtime server` replaces. In `wait_for_status`, 3 means that the job is archived.

use std::fs;

use serde_json::{Value, json};

use super::harness::{TestBackend, cluster, job, now, samples, token};
use crate::support::{FinishedRun, compatibility_data, merged};

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn a_real_archive_imports_and_comes_back() {
    let source = compatibility_data("job-archive");
    let mut backend = TestBackend::without_clusters(&json!({}));
    backend.dir.run(&["archive", "validate", source.to_str().unwrap()]).expect(0, &["3 clusters and 2 jobs are valid"]);
    backend.dir.run(&["archive", "import", source.to_str().unwrap()]).expect(0, &["2 jobs were imported"]);
    backend.start();
    assert_eq!(backend.job_ids("/api/jobs/?cluster=emmy&numNodes[from]=32"), [1_404_397, 1_403_244]);

    let numbers = |list: &Value| list.as_array().unwrap().iter().map(Value::as_f64).collect::<Vec<_>>();
    for id in [1, 2] {
        let reply = backend.get(&format!("/api/jobs/{id}?all-metrics=true"));
        let [meta, data] = ["meta.json", "data.json"].map(|name| backend.archived(&reply["Meta"], name).unwrap());
        assert_eq!(
            [&reply["user"], &reply["duration"], &reply["resources"]],
            [
                &meta["user"],
                &meta["stopTime"].as_i64().zip(meta["startTime"].as_i64()).map(|(stop, start)| stop - start).into(),
                &meta["resources"]
            ]
        );
        assert_eq!(reply["statistics"]["mem_bw"]["avg"], meta["statistics"]["mem_bw"]["avg"]);
        assert_eq!(data.as_object().unwrap().len(), 9);
        for (name, scopes) in data.as_object().unwrap() {
            for (index, series) in scopes["node"]["series"].as_array().unwrap().iter().enumerate() {
                assert_eq!(
                    numbers(&reply["Data"][name]["node"]["series"][index]["data"]),
                    numbers(&series["data"]),
                    "{name}"
                );
            }
        }
    }
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn all_real_clusters_load() {
    let folder = compatibility_data("clusters");
    let mut backend = TestBackend::without_clusters(&json!({}));
    for file in crate::support::files_below(&folder).iter().filter(|path| path.extension().is_some()) {
        backend.dir.run(&["archive", "import", file.to_str().unwrap()]).expect(0, &[]);
    }

    backend.start();
    let reply = backend.get("/api/clusters/");
    assert_eq!(reply["clusters"].as_array().unwrap().len(), 7);
    super::harness::assert_valid(&[("GET /api/clusters/ 200", reply)]);

    let hosts = [
        ("fritz", "f0188", "main"),
        ("fritz", "f2181", "spr2tb"),
        ("tinygpu", "tg06a", "rtx2080"),
        ("emmy", "e1", "main"),
        ("alex", "a0831", "a100m80"),
    ];
    for (id, (cluster, host, expected)) in (1..).zip(hosts) {
        backend.start_job(&job(id, 1_700_000_000, &[host], &json!({"cluster": cluster})));
        assert_eq!(backend.get(&format!("/api/jobs/{id}"))["subCluster"], expected);
    }
}

/// Returns the shell examples in the manual of the REST API. The manual is a diff whose line ends have become spaces.
fn shell_examples(manual: &str) -> Vec<String> {
    let mut part = manual[manual.find("### Listing and Filtering Jobs").unwrap()..].to_owned();

    // A ` +` starts a line of the diff, apart from these plus signs, which are hidden meanwhile.
    for sum in [" +%s", "TOTAL + ", "COUNT + ", "prefix + ", "tostring) + "] {
        part = part.replace(sum, &sum.replace('+', "\0"));
    }
    let part = part.replace(" +", "\n").replace('\0', "+");
    part.split("```bash").skip(1).map(|block| block.split("```").next().unwrap().to_owned()).collect()
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_manuals_curl_examples_run() {
    let manual = compatibility_data("../seeds/014_9cd1666b4583eff9.txt");
    let mut backend = TestBackend::without_clusters(&json!({}));
    let start = now() - 3600;
    let mut definition = merged(cluster(), &json!({"name": "mycluster"}));
    definition["subClusters"][0]["nodes"] = "*".into();
    backend.dir.write("archive/mycluster/cluster.json", definition.to_string());
    // The examples' URLs have brackets, which curl would take for a range.
    backend
        .dir
        .write(".curlrc", "globoff\nnoproxy = \"*\"\n")
        .write("job_ids.txt", "1\n")
        .write("annotations.csv", "1,slow\n");

    backend.start();
    backend.write(
        samples("n01", start, 0).replace("=test", "=mycluster")
            + &format!("cpu_load,cluster=mycluster,hostname=h1 value=0.05 {start}\n"),
    );
    let hosts: Vec<_> = (1..64).map(|number| format!("h{number}")).chain(["n01".into()]).collect();
    let changes = json!({"cluster": "mycluster", "walltime": 1200});
    backend.wait_for_status(
        backend.run_job(&job(77, start, &hosts.iter().map(String::as_str).collect::<Vec<_>>(), &changes)),
        3,
    );
    backend.start_job(&job(78, start, &["n01"], &changes));

    let expected = [
        "\"jobId\": 78",
        "1\n",
        "Grand total: 2 jobs",
        "\"state\": \"completed\"",
        "\"name\": \"flops_any\"",
        "\"avg\": 30",
        "alice",
        "problematic",
        "\"tags\":[]",
        "Job 1: HTTP 200",
        "Tagged job 1",
        "NUMA binding",
        "Annotated job 1",
        "\"id\":3",
        "\"jobState\":\"completed\"",
        "\"jobId\": 77",
        "\"count\": 2",
        "large-job",
        "\"unit\": \"GB/s\"",
        "low cpu_load on h1",
        "Job 1: flops_any avg = 28",
        "peak mem_bw = 30",
        "50%",
    ];
    let examples = shell_examples(&fs::read_to_string(manual).unwrap());
    assert_eq!(examples.len(), expected.len());
    for (example, words) in examples.iter().zip(expected) {
        // jq can't average the metrics of a job that has none.
        let script = example
            .replace("DB_ID=12345", "DB_ID=1")
            .replace("DB_ID=3938", "DB_ID=3")
            .replace("/ length' 2>/dev/null)", "/ length' 2>/dev/null || true)");
        // Before version 1.8, jq needs parentheses here.
        let script = script.replace(".unit.prefix + .unit.base", "(.unit.prefix + .unit.base)");

        let token = if example.contains("/userapi/") { token("alice", "api,user") } else { backend.token.clone() };
        let mut command = backend.dir.command_of("bash", &["-c", &script]);
        command
            .env("CURL_HOME", ".")
            .env("DB_ID", "1")
            .env("TOKEN", token)
            .env("CC_URL", format!("http://127.0.0.1:{}", backend.port));
        let printed = FinishedRun::of(&mut command).expect_clean();
        assert!(printed.contains(words), "{words:?} isn't in what this prints:{script}\n{printed:.2000}");
    }
}
