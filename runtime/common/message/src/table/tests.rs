//! Tests the series table's bound, its retirements, and the sharing of text between hosts.

use super::*;
use crate::{HOST_TAG, ValueType};

fn series(name: impl ToString) -> Series {
    SeriesBuilder::new(&name.to_string()).field("value", ValueType::Float).build().unwrap()
}

#[test]
fn a_flood_of_new_series_does_not_displace_one_in_use() {
    let mut table = SeriesTable::new(100);
    let steady = table.intern(&series("steady"));
    for n in 0..10_000 {
        table.touch(steady);
        assert!(table.intern(&series(n)).position() <= 101);
        assert!(!table.trim().contains(&steady));
        assert!(table.len() <= 100);
    }
}

/// Interns a series for each of `numbers`, in batches of 500, and returns how many series the table retired.
fn send(table: &mut SeriesTable, numbers: std::ops::Range<usize>) -> usize {
    let mut retired = 0;
    for start in numbers.step_by(500) {
        for n in start..start + 500 {
            table.intern(&series(n));
        }
        retired += table.trim().len();
    }
    retired
}

#[test]
fn the_bound_grows_for_series_that_come_back_and_not_for_a_flood() {
    let mut table = SeriesTable::growing(8000..=60_000);
    send(&mut table, 100_000..150_000);
    assert!(table.len() <= 8000);

    // The table grows until a working set below its largest bound fits.
    let retired: Vec<_> = (0..3).map(|_| send(&mut table, 0..30_000)).collect();
    assert!(retired[0] > 20_000 && retired[2] == 0, "{retired:?}");

    // A larger working set never fits.
    send(&mut table, 0..65_000);
    assert!((0..2).all(|_| send(&mut table, 0..65_000) > 0) && table.len() <= 60_000);
}

#[test]
fn long_series_count_for_more() {
    let mut table = SeriesTable::new(100);
    for n in 0..50 {
        table.intern(&series(format!("{n:05000}")));
        table.trim();
        assert!(table.len() <= 5);
    }
}

#[test]
fn a_series_is_idle_after_one_whole_period_without_use() {
    let mut table = SeriesTable::default();
    let idle = table.intern(&series("idle"));
    let busy = table.intern(&series("busy"));
    table.trim();
    assert_eq!(table.retire_idle(), []);
    table.touch(busy);
    table.trim();
    assert_eq!(table.retire_idle(), [idle]);
    assert_eq!(table.retire_idle(), [busy]);
}

#[test]
fn a_handle_survives_the_reuse_of_its_id() {
    let mut table = SeriesTable::new(0);
    let mut handle = SeriesHandle::new(series("a"));
    let first = table.resolve(&mut handle);
    assert_eq!(table.trim(), [first]);
    assert_eq!(table.intern(&series("b")), first);
    let second = table.resolve(&mut handle);
    assert_eq!(table.get(second).name(), "a");
}

fn series_on(name: impl ToString, host: impl ToString) -> Series {
    let mut builder = SeriesBuilder::new(&name.to_string());
    builder.tag("a", "1").tag(HOST_TAG, &host.to_string()).tag("z", "2").meta("unit", "W");
    builder.field("value", ValueType::Float).build().unwrap()
}

#[test]
fn a_series_with_a_host_name_comes_back_whole() {
    let mut table = SeriesTable::default();
    for keys in [&[][..], &["a"], &["z"], &["host", "hostname2"], &["a", "z"]] {
        let mut builder = SeriesBuilder::new("hostname");
        builder.tag(HOST_TAG, "n 1").meta(HOST_TAG, "other").field("a", ValueType::Int);
        for key in keys {
            builder.tag(key, HOST_TAG);
        }
        let whole = builder.build().unwrap();
        let id = table.intern(&whole);
        assert_eq!(*table.get(id), whole);
        assert_eq!(table.size(id), whole.size());
        assert_eq!(table.host(id), Some("n 1"));
        assert_eq!(*table.without_host(id), builder.remove_tag(HOST_TAG).build().unwrap());
    }
}

#[test]
fn hosts_share_a_template_which_goes_with_the_last_of_them() {
    let mut table = SeriesTable::default();
    let first = table.intern(&series_on("load", "n1"));
    let second = table.intern(&series_on("load", "n2"));
    let template = table.template(first);
    assert_eq!((table.template(second), table.len()), (template, 2));
    assert_eq!(table.intern_on_host_of(template, second), second);

    assert_eq!(table.retire_idle(), []);
    table.touch(second);
    assert_eq!(table.retire_idle(), [first]);
    assert_eq!(table.retire_idle(), [second, template]);
    assert_eq!((table.len(), table.store.bytes()), (0, 0));
}

#[test]
fn a_template_with_messages_of_its_own_outlives_its_hosts() {
    let mut table = SeriesTable::default();
    let hosted = table.intern(&series_on("load", "n1"));
    let template = table.template(hosted);
    table.retire_idle();
    table.touch(template);
    assert_eq!(table.retire_idle(), [hosted]);
    assert_eq!(table.len(), 1);
    assert_eq!(table.retire_idle(), [template]);
}

#[test]
fn a_flood_of_hosts_and_templates_stays_within_the_bound() {
    let mut table = SeriesTable::new(100);
    for n in 0..10_000 {
        let id = table.intern(&series_on(n / 3, n / 2));
        assert!(id.position() <= 101 && table.template(id).position() <= 101);
        table.trim();
        assert!(table.len() <= 100);
    }
}

#[test]
fn a_long_template_counts_for_each_of_its_hosts() {
    let mut table = SeriesTable::new(100);
    for n in 0..50 {
        table.intern(&series_on("x".repeat(5000), n));
        table.trim();
        assert!(table.len() <= 5);
    }
}

#[test]
fn a_handle_carries_a_series_to_another_table() {
    let whole = series_on("load", "n1");
    let mut first_table = SeriesTable::default();
    let id = first_table.intern(&whole);
    let mut handle = first_table.handle(id).without_id();
    assert_eq!((&*handle.series(), handle.size()), (&whole, whole.size()));

    let mut second_table = SeriesTable::default();
    second_table.intern(&series_on("other", "n2"));
    let id = second_table.resolve(&mut handle);
    assert_eq!(second_table.intern(&whole), id);
}
