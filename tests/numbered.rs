//! Lines that show by their values whether one was lost, doubled or reordered.

/// The time of the first numbered line, in seconds.
pub(crate) const EPOCH: u64 = 1_700_000_000;

/// Returns one line for each of `numbers`, with that number as its value and with a second of its own as its time.
pub(crate) fn numbered(numbers: std::ops::Range<u64>) -> String {
    numbers.map(|number| format!("n,hostname=h value={number}i {}\n", EPOCH + number)).collect()
}

/// Returns the value of each line, which must be an integer as [`numbered`] writes it.
pub(crate) fn numbers_in(lines: &str) -> Vec<u64> {
    let number = |line: &str| line.split_once("value=")?.1.split_once('i')?.0.parse().ok();
    lines.lines().map(|line| number(line).unwrap_or_else(|| panic!("{line:?} has no number"))).collect()
}

/// Asserts that `found` is exactly `expected`, in order. A failure shows the count and the first wrong number.
#[track_caller]
pub(crate) fn assert_numbers(found: &[u64], expected: std::ops::Range<u64>) {
    let first_wrong = found.iter().zip(expected.clone()).position(|(found, expected)| *found != expected);
    assert_eq!((found.len(), first_wrong.map(|index| (index, found[index]))), (expected.count(), None));
}
