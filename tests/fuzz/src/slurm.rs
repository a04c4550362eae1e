//! Fuzzes the reading of the JSON that `squeue`, `sacct` and `sinfo` print.

use ccrt_slurm::fuzzing::requests_for;

/// Checks that an answer leads to the same requests whole and in pieces, and that the outbox can keep each of them.
pub(crate) fn answers(input: &[u8]) -> bool {
    let requests = requests_for([input].into_iter());
    assert!(requests.iter().all(Option::is_some), "{requests:?}");
    assert_eq!(requests_for(input.chunks(7)), requests);
    !requests.is_empty()
}
