//! Saves the messages that still wait for modules when the agent stops, and takes them up at its next start.
//!
//! Those messages are a chain's *backlog*, and their senders may have been told that they were taken. Each backlog has a
//! file that is named after its place, with one section for each batch. The batch that a module was working on is saved
//! too, so that module may see its messages twice.

use std::path::{Path, PathBuf};

use ccrt_message::Message;
use serde::{Deserialize, Serialize};

use super::Router;
use super::flow::{BatchContext, UpstreamChain};
use super::timers::MAY_EXCEED_CAPACITY;
use crate::aggregates::MessageOrigin;
use crate::isolation::ChainStage;
use crate::saved_messages::{SavedSection, save_sections, take_sections};

/// The header of one batch in a backlog's file.
#[derive(Default, Deserialize, Serialize)]
struct SavedBatchHeader {
    /// The beginning of the interval in which the batch reached the router, in nanoseconds since 1970.
    interval_time: i64,
}

impl Router {
    /// Moves each backlog to its file. Returns the number of messages that couldn't be saved, and are lost.
    pub(super) fn save_backlogs(&mut self) -> u64 {
        let Some(folder) = &self.backlog_folder else { return 0 };
        let mut lost = 0;
        for chain in self.pipeline.upstream_chains() {
            lost += save_backlog(chain, folder, |context| SavedBatchHeader { interval_time: context.interval_time });
        }
        for sink in &mut self.pipeline.sinks {
            lost += save_backlog(&mut sink.chain, folder, |_| SavedBatchHeader::default());
        }
        lost
    }

    /// Puts the saved batches back into their backlogs. Call this before the first new message.
    pub(crate) fn restore_backlogs(&mut self) {
        let Some(folder) = self.backlog_folder.clone().filter(|folder| folder.exists()) else { return };
        // The further a message had got, the older it is, and so the stages take theirs from the last to the first.
        for sink in &mut self.pipeline.sinks {
            for (_, messages) in take_backlog(&sink.chain, &folder) {
                sink.chain.restore(MAY_EXCEED_CAPACITY, messages);
            }
        }
        self.pipeline.take_results();
        self.pipeline.routed.received += restore_upstream(&mut self.pipeline.chain, &folder);
        self.pipeline.take_results();
        for receiver in &mut self.pipeline.receivers {
            receiver.accepted += restore_upstream(&mut receiver.chain, &folder);
        }
        self.pipeline.take_results();
        for receiver in &mut self.pipeline.receivers {
            let restored: u64 = receiver.host_chains_mut().map(|chain| restore_upstream(chain, &folder)).sum();
            receiver.accepted += restored;
        }
        self.pipeline.take_results();

        for (_, path) in ccrt_system::files::entries(&folder).unwrap_or_default() {
            tracing::warn!("{} holds messages that no receiver, router or sink has taken up", path.display());
        }
    }
}

fn backlog_file(folder: &Path, place: &str) -> PathBuf {
    folder.join(format!("{}.lp", ccrt_system::escape_file_name(place)))
}

/// Moves the backlog of `chain` to its file in `folder`. Returns the number of messages that couldn't be saved.
fn save_backlog<C: Clone + PartialEq + Send + 'static, M>(
    chain: &mut ChainStage<C, M>,
    folder: &Path,
    header_for: impl Fn(&C) -> SavedBatchHeader,
) -> u64 {
    let mut sections = Vec::new();
    for (context, messages) in chain.take_backlog() {
        sections.push(SavedSection { header: header_for(&context), messages });
    }
    let count: usize = sections.iter().map(|section| section.messages.len()).sum();
    if count == 0 {
        return 0;
    }
    match save_sections(&backlog_file(folder, chain.place()), &sections) {
        Ok(()) => {
            tracing::warn!("{}: its modules didn't finish, so {count} messages wait for the next start", chain.label());
            0
        }
        Err(error) => {
            tracing::error!("{}: {count} messages that wait for its modules are lost: {error}", chain.label());
            count as u64
        }
    }
}

/// Reads and removes the file of `chain` in `folder`, and returns the header and the messages of each batch.
fn take_backlog<C: Clone + PartialEq + Send + 'static, M>(
    chain: &ChainStage<C, M>,
    folder: &Path,
) -> Vec<(SavedBatchHeader, Vec<Message>)> {
    let sections = take_sections(&backlog_file(folder, chain.place())).unwrap_or_else(|error| {
        tracing::error!("{}: can't take up the messages of an earlier run: {error}", chain.label());
        None
    });
    let Some(sections) = sections else { return Vec::new() };
    let count: usize = sections.iter().map(|section| section.messages.len()).sum();
    tracing::info!("{}: taking up {count} messages of an earlier run", chain.label());
    sections.into_iter().map(|section| (section.header, section.messages)).collect()
}

/// Restores the backlog of a receiver or of the router, and returns its number of messages.
fn restore_upstream(chain: &mut UpstreamChain, folder: &Path) -> u64 {
    let mut count = 0;
    for (header, messages) in take_backlog(chain, folder) {
        count += messages.len() as u64;
        // Even collected messages count as received now, so that they don't enter this interval's aggregates of the node.
        chain.restore(BatchContext::local(MessageOrigin::Received, header.interval_time), messages);
    }
    count
}
