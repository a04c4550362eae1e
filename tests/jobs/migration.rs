//! Tests `runtime archive migrate`, `validate` and `import`.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::harness::{TestBackend, cluster, job};
use crate::support::TestDirectory;

/// The start time of every job, in Unix seconds.
const START: i64 = 1_600_000_000;

/// The `data.json` of every job.
const DATA: &str = r#"{"cpu_load": {"node": {"unit": "load", "timestep": 60, "series": [{"hostname": "n01", "data": [1, null, 3]}]}}}"#;

/// Returns the path of a job's `meta.json` in the old archive.
fn meta_path(id: i64) -> String {
    format!("old/test/0/{id:03}/{START}/meta.json")
}

/// Writes an archive of version 2, with the jobs 0 to 3, into the folder `old`. In the jobs 0 to 2, the key `exclusive`
/// equals the job's id, and job 3 lacks that key. Each job also has a number that is too long for an `f64`.
fn write_old_archive(dir: &TestDirectory) {
    dir.write("old/version.txt", "2").write("old/test/cluster.json", cluster().to_string());
    for id in 0..4 {
        let changes = json!({"exclusive": (id < 3).then_some(id), "jobState": "completed", "duration": 180, "load_avg": 2, "site": {"n": "BIG"}});
        let text =
            job(id, START, &["n01"], &changes).to_string().replace("\"BIG\"", "123456789012345678901234567890.10");
        dir.write(&meta_path(id), text).write(&meta_path(id).replace("meta", "data"), DATA);
    }
}

#[test]
fn a_migration_changes_what_it_must_once() {
    let dir = TestDirectory::new();
    write_old_archive(&dir);
    std::fs::set_permissions(dir.path(&meta_path(1)), PermissionsExt::from_mode(0o640)).unwrap();
    let read_all =
        || (0..4).map(|id| dir.read(&meta_path(id))).chain([dir.read("old/version.txt")]).collect::<Vec<_>>();
    let before = read_all();
    dir.run(&["archive", "migrate", "-archive", "old", "-dry-run"]).expect(0, &["4 jobs would be migrated"]);
    dir.run(&["archive", "validate", "old"]).expect(1, &["runtime archive migrate"]);
    assert_eq!(read_all(), before);

    dir.run(&["archive", "migrate", "--archive", "old", "--workers", "8", "--loglevel", "debug", "--logdate"])
        .expect(0, &["4 jobs were migrated"]);
    let after = read_all();
    for (text, shared) in after.iter().zip(["multi_user", "none", "single_user", "none"]) {
        let meta: Value = serde_json::from_str(text).unwrap();
        let found =
            ["shared", "submitTime", "energy", "requestedMemory", "exclusive", "load_avg"].map(|key| &meta[key]);
        assert_eq!(json!(found), json!([shared, START, 0.0, 0, null, null]));
        assert!(text.contains("123456789012345678901234567890.10"));
    }
    assert_eq!((&*after[4], dir.path(&meta_path(1)).metadata().unwrap().permissions().mode() & 0o777), ("3\n", 0o640));

    // A second migration changes nothing.
    dir.run(&["archive", "migrate", "old"]).expect(0, &["0 jobs were migrated, 4 are current"]);
    assert_eq!(read_all(), after);
    dir.run(&["archive", "validate", "old"]).expect(0, &["4 jobs are valid"]);
}

#[test]
fn one_bad_job_stops_no_other() {
    let dir = TestDirectory::new();
    write_old_archive(&dir);
    let bad = [(4, "{\"jobId\":"), (5, "[]"), (6, r#"{"startTime": 1, "exclusive": 7}"#)];
    for (id, text) in bad {
        dir.write(&meta_path(id), text);
    }
    dir.run(&["archive", "migrate", "old"])
        .expect(1, &["004/1600000000/meta.json", "exclusive: expected 0, 1 or 2", "4 jobs were migrated", "3 failed"]);
    assert_eq!((dir.read("old/version.txt"), dir.read(&meta_path(6))), ("2".into(), bad[2].1.into()));

    dir.run(&["archive", "migrate", "none"]).expect(2, &["isn't a folder"]);
    dir.write("old/version.txt", "4").run(&["archive", "migrate", "old"]).expect(2, &["from a later release"]);
}

#[test]
fn validation_names_each_damaged_job() {
    let dir = TestDirectory::new();
    write_old_archive(&dir);
    dir.run(&["archive", "migrate", "old"]).expect(0, &[]);

    std::fs::remove_file(dir.path(&meta_path(0).replace("meta", "data"))).unwrap();
    dir.write(&meta_path(1).replace("meta", "data"), DATA.replace("n01", "n02"))
        .write(&meta_path(2), dir.read(&meta_path(3)));

    dir.run(&["archive", "validate", "old"]).expect(
        1,
        &["000/1600000000: the archive has no data", "didn't run on n02", "belongs in test/0/003", "1 jobs are valid"],
    );
}

#[test]
fn an_older_archive_is_imported_and_stays_as_it_is() {
    let mut backend = TestBackend::without_clusters(&json!({}));
    write_old_archive(&backend.dir);
    backend.dir.write(&meta_path(4), job(4, START, &["n01"], &json!({"cluster": "../../out"})).to_string());
    let before = backend.dir.read(&meta_path(0));
    backend
        .dir
        .run(&["archive", "import", "old"])
        .expect(1, &["cluster: it can't start with a dot", "4 jobs were imported"]);
    backend.dir.run(&["archive", "import", "old"]).expect(1, &["0 jobs were imported, 4 were there already"]);
    backend.dir.run(&["archive", "validate"]).expect(0, &[]);
    backend
        .dir
        .write("m.json", job(9, START, &["n01"], &json!({"jobState": "failed"})).to_string())
        .write("d.json", DATA);
    backend.dir.run(&["server", "-import-job", "m.json:d.json"]).expect(0, &[]);

    backend.start();
    let first = backend.get("/api/jobs/1?all-metrics=true");
    assert_eq!((&first["shared"], &first["footprint"]), (&json!("multi_user"), &json!({"cpu_load_avg": 2.0})));
    assert_eq!(first["Data"]["cpu_load"]["node"]["series"][0]["data"], json!([1.0, null, 3.0]));
    assert_eq!((backend.job_ids("/api/jobs/?state=failed"), backend.dir.read(&meta_path(0))), (vec![9], before));
    backend
        .stop()
        .configure(&json!({"archive": {"path": "old"}}))
        .dir
        .run(&["server"])
        .expect(2, &["runtime archive migrate"]);
}
