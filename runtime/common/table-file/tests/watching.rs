//! Follows real files through the ways in which programs change them. The clock is the tests' own.
#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ccrt_table_file::{MAX_FILE_BYTES, TableFile, TableFileConfig};

const FIRST: &str = "host,rack\nn1,r11\nn2,r12\nn3,r13\n";

struct WatchedFile {
    folder: tempfile::TempDir,
    path: PathBuf,
    file: TableFile,
    now: Instant,
}

impl WatchedFile {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("t.csv");
        fs::write(&path, FIRST).unwrap();
        let (file, _) = TableFile::open(&TableFileConfig::new(&path, "host")).unwrap();
        Self { folder, path, file, now: Instant::now() }
    }

    /// Polls `count` times, a quarter of a second apart, and returns each table's sorted racks, or the error.
    fn poll(&mut self, count: usize) -> Vec<String> {
        let mut results = Vec::new();
        for _ in 0..count {
            self.now += Duration::from_millis(250);
            match self.file.poll_at(self.now) {
                Some(Ok(table)) => {
                    let mut racks: Vec<_> = table.rows.iter().map(|(_, row)| row.cell(1)).collect();
                    racks.sort();
                    results.push(racks.join(" "));
                }
                Some(Err(error)) => results.push(error.to_string().replace(self.path.to_str().unwrap(), "")),
                None => {}
            }
        }
        results
    }

    fn rename_over(&self, text: &str) {
        let temporary = self.folder.path().join("new");
        fs::write(&temporary, text).unwrap();
        fs::rename(temporary, &self.path).unwrap();
    }

    fn expect_one_error(&mut self, start: &str) {
        let results = self.poll(30);
        assert!(results.len() == 1 && results[0].starts_with(start), "{results:?}");
    }
}

#[test]
fn each_new_content_is_returned_once_within_two_polls() {
    let mut watched = WatchedFile::new();
    assert!(watched.poll(4).is_empty());

    let modified = fs::metadata(&watched.path).unwrap().modified().unwrap();
    fs::write(&watched.path, FIRST.replace("r11", "r21")).unwrap();
    File::options().write(true).open(&watched.path).unwrap().set_modified(modified).unwrap();
    assert_eq!(watched.poll(2), ["r12 r13 r21"]);

    watched.rename_over(FIRST);
    assert_eq!(watched.poll(2), ["r11 r12 r13"]);
    watched.rename_over(FIRST);
    assert!(watched.poll(20).is_empty());

    for rack in ["r31", "r41"] {
        let target = watched.folder.path().join(rack);
        fs::write(&target, FIRST.replace("r11", rack)).unwrap();
        fs::remove_file(&watched.path).unwrap();
        symlink(target, &watched.path).unwrap();
        assert_eq!(watched.poll(2), [format!("r12 r13 {rack}")]);
    }
}

#[test]
fn a_removal_is_reported_unless_the_file_is_soon_back() {
    let mut watched = WatchedFile::new();
    fs::remove_file(&watched.path).unwrap();
    assert!(watched.poll(2).is_empty());
    watched.rename_over(FIRST);
    assert!(watched.poll(8).is_empty());

    fs::remove_file(&watched.path).unwrap();
    watched.expect_one_error(": can't read the table: No such file");
    watched.rename_over(FIRST);
    assert_eq!(watched.poll(8), ["r11 r12 r13"]);
}

#[test]
fn a_file_that_is_cut_within_a_line_is_an_error() {
    let mut watched = WatchedFile::new();
    for length in 0..FIRST.len() - 1 {
        if !FIRST[..length].ends_with('\n') {
            watched.rename_over(&FIRST[..length]);
            watched.expect_one_error(":");
        }
    }
    watched.rename_over("host,rack\nn1,r11\nn2,r12\nn3,r23");
    assert_eq!(watched.poll(4), ["r11 r12 r23"]);
}

#[test]
fn fewer_rows_are_taken_after_a_longer_wait() {
    let mut watched = WatchedFile::new();
    fs::write(&watched.path, "host,rack\nn1,r21\n").unwrap();
    assert!(watched.poll(3).is_empty());
    assert_eq!(watched.poll(1), ["r21"]);
}

#[test]
fn a_writer_that_pauses_at_a_line_end_is_waited_for() {
    let mut watched = WatchedFile::new();
    let mut writer = File::create(&watched.path).unwrap();
    writer.write_all(b"host,rack\nn1,r21\nn4,r24\nn5,r25\n").unwrap();
    watched.expect_one_error(": the file is still being written");
    drop(writer);
    assert_eq!(watched.poll(4), ["r21 r24 r25"]);
}

#[test]
fn a_writer_that_never_closes_may_add_and_change_rows() {
    let mut watched = WatchedFile::new();
    let mut writer = File::options().append(true).open(&watched.path).unwrap();
    writer.write_all(b"n4,r14\n").unwrap();
    assert_eq!(watched.poll(20), ["r11 r12 r13 r14"]);
}

#[test]
fn a_file_that_keeps_growing_is_taken_when_it_stops() {
    let mut watched = WatchedFile::new();
    let mut results = Vec::new();
    for row in 4..20 {
        writeln!(File::options().append(true).open(&watched.path).unwrap(), "n{row},x").unwrap();
        results.extend(watched.poll(1));
    }
    assert!(results.len() == 1 && results[0].contains("still being written"), "{results:?}");
    assert_eq!(watched.poll(1), [format!("r11 r12 r13{}", " x".repeat(16))]);
}

#[test]
fn a_file_that_is_replaced_at_every_poll_still_gives_tables() {
    let mut watched = WatchedFile::new();
    let mut results = Vec::new();
    for version in 0..8 {
        watched.rename_over(&FIRST.replace("r13", &format!("v{version}")));
        results.extend(watched.poll(1));
    }
    assert_eq!(results, ["r11 r12 v3", "r11 r12 v7"]);
}

#[test]
fn only_a_regular_file_of_bounded_size_is_read() {
    let mut watched = WatchedFile::new();
    File::create(&watched.path).unwrap().set_len(MAX_FILE_BYTES as u64 + 1).unwrap();
    watched.expect_one_error(": can't read the table: it is larger than 32 MiB");

    fs::remove_file(&watched.path).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &watched.path, rustix::fs::Mode::RWXU).unwrap();
    watched.expect_one_error(": can't read the table: it isn't a regular file");
    assert!(TableFile::open(&TableFileConfig::new(&watched.path, "host")).is_err());
}
