//! Fuzzes the reading of the JSON that `squeue`, `sacct` and `sinfo` print.
//!
//! The Slurm adapter turns that into requests to the server, which wait on disk in its *outbox* until they are sent.

use ccrt_slurm::fuzzing::request_bodies_for_output;

/// Checks that an answer leads to the same requests whole and in pieces, and that the outbox can keep each of them.
pub(crate) fn answers(input: &[u8]) -> bool {
    let requests = request_bodies_for_output([input].into_iter());
    assert!(requests.iter().all(Option::is_some), "{requests:?}");
    assert_eq!(request_bodies_for_output(input.chunks(7)), requests);
    !requests.is_empty()
}
