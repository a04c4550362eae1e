//! The parsers without Slurm around them, for the fuzz targets.

use std::collections::HashMap;

use crate::event::Event;
use crate::resources::resources_of;
use crate::scheduler::{Details, Record, Splitter, accounting, nodes, queue};

/// What the job service is told, after the way through the outbox, of an answer that arrives in
/// `pieces`. Each record is read as one of `sinfo`, `squeue` and `sacct`.
pub fn requests_for<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> Vec<Option<String>> {
    let mut splitter = Splitter::default();
    let mut shapes = HashMap::new();
    let mut bodies = Vec::new();
    let stored = |event: Event| Some(Event::from_record(&event.to_record().ok()?)?.body);
    let mut take = |_: &[u8], text: &str| {
        for node in nodes::read(text) {
            bodies.push(serde_json::to_string(&node).ok());
            shapes.extend(node.shape.map(|shape| (node.hostname, shape)));
        }
        for record in [queue::read(text), accounting::read(text)] {
            if let Record::Started(job) = record {
                let resources = resources_of(&job, &shapes, &[]).0;
                bodies.push(stored(Event::start("cluster", &job, &resources, Details::default())));
                bodies.extend(job.end.map(|end| stored(Event::stop("cluster", &job, job.start, end))));
            }
        }
    };
    for piece in pieces {
        splitter.feed(piece, &mut take);
    }
    bodies
}
