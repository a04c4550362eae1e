//! Runs the adapter's parsers without Slurm, for the fuzz targets.
//!
//! The *outbox* is the queue on disk of starts and stops that wait to be sent.

use std::collections::HashMap;

use crate::event::JobEvent;
use crate::resources::map_resources;
use crate::scheduler::{JobRecord, JsonRecordSplitter, ScontrolDetails, sacct, sinfo, squeue};

/// Returns the request bodies that the job service would get for a command's output, which arrives in `pieces`.
///
/// Each record of the output is parsed as one of `sinfo`, of `squeue` and of `sacct`. `None` stands for
/// a body that couldn't be serialized, or didn't survive the outbox's encoding.
pub fn request_bodies_for_output<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> Vec<Option<String>> {
    let mut splitter = JsonRecordSplitter::default();
    let mut layouts = HashMap::new();
    let mut bodies = Vec::new();

    let mut on_record = |_list_key: &[u8], text: &str| {
        for node in sinfo::parse_record(text) {
            bodies.push(serde_json::to_string(&node).ok());
            if let Some(layout) = node.layout {
                layouts.insert(node.hostname, layout);
            }
        }

        for record in [squeue::parse_record(text), sacct::parse_record(text)] {
            let JobRecord::Started(job) = record else { continue };
            let gpu_ids = Vec::new();
            let resources = map_resources(&job, &layouts, &gpu_ids);
            let start = JobEvent::start("cluster", &job, &resources.nodes, ScontrolDetails::default());
            bodies.push(body_after_round_trip(&start));
            if let Some(end) = job.end {
                bodies.push(body_after_round_trip(&JobEvent::stop("cluster", &job, job.start, end)));
            }
        }
    };
    for piece in pieces {
        splitter.feed(piece, &mut on_record);
    }
    bodies
}

/// Encodes an event as the outbox does, decodes it again, and returns its body.
fn body_after_round_trip(event: &JobEvent) -> Option<String> {
    let encoded = event.encode().ok()?;
    Some(JobEvent::decode(&encoded)?.body)
}
