//! Lines that show by their values whether one was lost, doubled or reordered.

/// The time of the first numbered line, in seconds.
pub(crate) const EPOCH: u64 = 1_700_000_000;

/// Lines whose values are `numbers`, each at a second of its own.
pub(crate) fn numbered(numbers: std::ops::Range<u64>) -> String {
    numbers.map(|number| format!("n,hostname=h value={number}i {}\n", EPOCH + number)).collect()
}

/// The values of such lines.
pub(crate) fn numbers_in(lines: &str) -> Vec<u64> {
    let number = |line: &str| line.split_once("value=")?.1.split_once('i')?.0.parse().ok();
    lines.lines().map(|line| number(line).unwrap_or_else(|| panic!("{line:?} has no number"))).collect()
}

#[track_caller]
pub(crate) fn assert_numbers(found: &[u64], expected: std::ops::Range<u64>) {
    let stray = found.iter().zip(expected.clone()).position(|(found, expected)| *found != expected);
    assert_eq!((found.len(), stray.map(|index| (index, found[index]))), (expected.count(), None));
}
