//! The JSON that `squeue`, `sacct` and `sinfo` print.

use ccrt_slurm::fuzzing::requests_for;

/// Whole and in pieces, it must lead to the same requests, which the outbox must keep.
pub(crate) fn answers(input: &[u8]) -> bool {
    let requests = requests_for([input].into_iter());
    assert!(requests.iter().all(Option::is_some), "{requests:?}");
    assert_eq!(requests_for(input.chunks(7)), requests);
    !requests.is_empty()
}
