//! Tests the store's archive of Parquet files.
//!
//! Samples that leave the store's memory can be moved to this archive, where queries still find them. `free` with the
//! empty path `[[]]` moves all samples before a time.

use std::fs;

use serde_json::json;

use super::harness::{TestStore, archive_config, load_series, minute_lines, minute_values, now, run_python};

/// A Python script that prints the columns and the rows of a Parquet file, and the codec and the offset of a column in
/// each row group.
const DESCRIBE_PARQUET_SCRIPT: &str = "
import json, sys, pyarrow.parquet as pq
file = pq.ParquetFile(sys.argv[1])
groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
print(json.dumps({
    'columns': [f'{field.name} {field.type}' for field in file.schema_arrow],
    'codecs': [group.column(7).compression for group in groups],
    'offsets': [group.column(11).data_page_offset for group in groups],
    'rows': [' '.join(map(str, row.values())) for row in file.read().to_pylist()],
}))";

#[test]
fn pyarrow_reads_it_and_a_query_reads_only_its_own_row_group() {
    let mut store = TestStore::running(&archive_config());
    store.write(
        "load,cluster=alex,hostname=b value=0.1 1700000060
         load,cluster=alex,hostname=a,type=node,type-id=0 value=1 1700000000
         flops,cluster=alex,hostname=a,type=cpu,type-id=3 value=2 1700000060
         flops,cluster=alex,hostname=a,type=gpu,type-id=x,stype=mig,stype-id=y value=3 1700000000
         load,cluster=alex,hostname=b value=4 1700000120",
    );
    store.free(1_700_000_100, &json!([[]]));

    let name = "archive/alex/1700000100.parquet";
    let file = run_python(&store.dir, DESCRIBE_PARQUET_SCRIPT, &["archive/alex/1700000100.parquet"]);
    let columns = "cluster string,hostname string,metric string,scope string,scope_id string,timestamp int64,\
                   frequency int64,value float,type string,subtype string,subtype_id string,value_f64 double";
    assert_eq!((&file["columns"], &file["codecs"]), (&columns.split(',').collect(), &json!(["ZSTD", "ZSTD"])));
    let rows = [
        "alex a flops gpu x 1700000000 60 3.0 gpu mig y 3.0",
        "alex a flops hwthread 3 1700000060 60 2.0 cpu   2.0",
        "alex a load node 0 1700000000 60 1.0 node   1.0",
        "alex b load node  1700000060 60 0.10000000149011612 node   0.1",
    ];
    assert_eq!(file["rows"], json!(rows));

    // Damage the row group of the host `a`, which a query for `b` must not touch.
    let mut bytes = fs::read(store.dir.path(name)).unwrap();
    bytes[file["offsets"][0].as_u64().unwrap() as usize..][..16].fill(0xff);
    store.dir.write(name, bytes);
    store.stop().start();
    assert_eq!((store.load("b", 1_700_000_000), store.log().contains("error")), (json!([0.1, 4.0]), false));
    let all = store.query(&json!({"from": 1_700_000_060, "to": 1_700_000_200, "for-all-nodes": ["load"]}));
    assert_eq!((&all["queries"][0]["host"], &all["unreadable"]), (&json!("a"), &json!(["alex/1700000100.parquet"])));
    assert_eq!(all["results"][1][0]["data"], json!([0.1, 4.0]));
}

#[test]
fn a_flipped_bit_is_reported_or_harmless() {
    let mut store = TestStore::running(&archive_config());
    let start = 1_700_000_000;
    store.write(minute_lines(&load_series("a"), start, 0..10));
    store.free(start + 600, &json!([[]]));
    let name = "archive/alex/1700000600.parquet";
    let intact = fs::read(store.dir.path(name)).unwrap();

    let mut reported = 0;
    for offset in (0..intact.len()).step_by(intact.len() / 40) {
        let mut bytes = intact.clone();
        bytes[offset] ^= 4;
        store.stop().dir.write(name, bytes);
        store.start();
        let reply =
            store.query(&json!({"from": start, "to": start + 600, "queries": [{"metric": "load", "host": "a"}]}));
        if reply.get("unreadable").is_some() {
            reported += 1;
        } else {
            assert_eq!(reply["results"][0][0]["data"], minute_values(0..10), "byte {offset}");
        }
    }
    assert!(reported > 10, "{reported}");
}

#[test]
fn the_last_write_to_a_slot_counts_even_if_an_earlier_file_has_the_same_row() {
    let store = TestStore::running(&archive_config());
    let start = 1_700_000_000;
    for (time, value) in [(start, 1.0), (start + 5, 2.0), (start, 1.0)] {
        store.write(format!("{} value={value} {time}", load_series("a")));
        store.free(start + 600, &json!([[]]));
        assert_eq!(store.load("a", start), json!([value]));
    }
}

#[test]
fn samples_stay_in_memory_until_their_file_is_written() {
    let mut store = TestStore::new(&archive_config());
    let start = now() - 7200;
    store.dir.write("archive/alex", "a file, where a folder should be");
    store.configure(&json!({"metric-store": {"retention-in-memory": "1h", "cleanup": {"interval": "50ms"}}})).start();
    store.write(minute_lines(&load_series("a"), start, 0..30));
    store.wait_for_log("the samples stay in memory");
    assert_eq!((store.call("POST /api/free?to=2000000000", "[[]]").status, store.count("series")), (503, 1));

    fs::remove_file(store.dir.path("archive/alex")).unwrap();
    store.wait_for_log("clean-ups work again");
    assert_eq!((store.count("series"), store.count("archived"), store.load("a", start)), (0, 30, minute_values(0..30)));
}
