//! Cuts a sink's lines into chunks, and holds the chunks in memory.
//!
//! A chunk is a run of whole lines. It leaves the queue when it is delivered or spilled (moved to disk). A sink's
//! predecessor is the sink that it has replaced in a reload.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;

use super::chunk::{ChunkFormat, LineChunk};
use crate::policy::BufferLimits;

/// A sealed (complete) chunk that waits in the queue, with its place in the order of the sink's messages.
#[derive(Clone)]
pub(super) struct QueuedChunk {
    pub(super) chunk: LineChunk,
    /// The queue's [`end_position`](ChunkQueue::end_position) after the chunk's last message.
    ///
    /// It is zero for a chunk that was inherited from the sink's predecessor.
    pub(super) end_position: u64,
}

/// The chunks in a sink's memory, oldest first.
///
/// New lines gather in an *open* chunk until that is full or the caller *seals* it. Only a sealed
/// chunk can be sent or spilled.
pub(super) struct ChunkQueue {
    sealed: VecDeque<QueuedChunk>,
    open_lines: Vec<u8>,
    open_message_count: usize,
    /// The time at which the open chunk got its first line. `None` means that the chunk is empty.
    open_since: Option<Instant>,
    /// The lines of the chunk that was removed last, kept for reuse. Fresh memory would cost a fault for each page.
    spare_memory: Bytes,
    end_position: u64,
    format: ChunkFormat,
    next_chunk_id: u128,
}

/// The number and the size of the first lines of a text that still fit the open chunk.
#[derive(Clone, Copy)]
struct LeadingLines {
    count: usize,
    bytes: usize,
}

impl ChunkQueue {
    pub(super) fn new(format: ChunkFormat, first_chunk_id: u128) -> Self {
        Self {
            sealed: VecDeque::new(),
            open_lines: Vec::new(),
            open_message_count: 0,
            open_since: None,
            spare_memory: Bytes::new(),
            end_position: 0,
            format,
            next_chunk_id: first_chunk_id,
        }
    }

    /// Returns the sealed chunks, oldest first.
    pub(super) fn sealed(&self) -> &VecDeque<QueuedChunk> {
        &self.sealed
    }

    /// Returns when the open chunk got its first line, or `None` if that chunk is empty.
    pub(super) fn open_since(&self) -> Option<Instant> {
        self.open_since
    }

    /// Returns the number of messages that have ever been pushed, which is the *position* after the newest one.
    pub(super) fn end_position(&self) -> u64 {
        self.end_position
    }

    /// Appends `message_count` whole lines, and seals each chunk that becomes full. Returns the bytes appended.
    pub(super) fn push(
        &mut self,
        mut lines: &[u8],
        mut message_count: usize,
        limits: &BufferLimits,
        now: Instant,
    ) -> usize {
        let mut appended_bytes = 0;
        while message_count > 0 {
            let fitting = self.lines_that_fit(lines, message_count, limits);
            if self.open_lines.is_empty() {
                self.reuse_spare_memory(limits);
            }
            self.open_lines.extend_from_slice(&lines[..fitting.bytes]);
            self.open_since.get_or_insert(now);
            self.open_message_count += fitting.count;
            self.end_position += fitting.count as u64;

            appended_bytes += fitting.bytes;
            lines = &lines[fitting.bytes..];
            message_count -= fitting.count;

            let is_full = message_count > 0
                || self.open_message_count == limits.max_batch_messages
                || self.open_lines.len() >= limits.max_batch_bytes;
            if is_full {
                self.seal();
            }
        }
        appended_bytes
    }

    /// Returns how much of `lines` the open chunk has space for. An oversized line gets a chunk to itself.
    fn lines_that_fit(&self, lines: &[u8], message_count: usize, limits: &BufferLimits) -> LeadingLines {
        let free_messages = limits.max_batch_messages - self.open_message_count;
        let free_bytes = limits.max_batch_bytes - self.open_lines.len();
        if message_count <= free_messages && lines.len() <= free_bytes {
            return LeadingLines { count: message_count, bytes: lines.len() };
        }

        let mut fitting = LeadingLines { count: 0, bytes: 0 };
        for newline in memchr::memchr_iter(b'\n', lines).take(free_messages) {
            let line_end = newline + 1;
            let is_first_of_chunk = fitting.count == 0 && self.open_lines.is_empty();
            if line_end > free_bytes && !is_first_of_chunk {
                break;
            }
            fitting = LeadingLines { count: fitting.count + 1, bytes: line_end };
        }
        fitting
    }

    /// Lets the open chunk use the memory of the last removed one, if nothing else still refers to that.
    ///
    /// Only the chunks of a busy sink, which are more than half full, are worth reusing.
    fn reuse_spare_memory(&mut self, limits: &BufferLimits) {
        if let Ok(spare) = std::mem::take(&mut self.spare_memory).try_into_mut()
            && spare.len() > limits.max_batch_bytes / 2
        {
            self.open_lines = spare.into();
            self.open_lines.clear();
            self.open_lines.reserve_exact(limits.max_batch_bytes);
        }
    }

    /// Seals the open chunk, unless it is empty.
    pub(super) fn seal(&mut self) {
        if self.open_since.take().is_none() {
            return;
        }

        // The queue's capacity counts the bytes of lines, so a chunk must hold little more memory than that.
        let unused_bytes = self.open_lines.capacity() - self.open_lines.len();
        if unused_bytes > self.open_lines.len() / 64 {
            self.open_lines.shrink_to_fit();
        }

        let chunk = LineChunk {
            id: self.next_chunk_id,
            format: self.format,
            message_count: std::mem::take(&mut self.open_message_count) as u64,
            lines: std::mem::take(&mut self.open_lines).into(),
        };
        self.sealed.push_back(QueuedChunk { chunk, end_position: self.end_position });
        self.next_chunk_id = self.next_chunk_id.wrapping_add(1);
    }

    /// Puts a chunk of the sink's predecessor before all others.
    pub(super) fn push_inherited(&mut self, chunk: LineChunk) {
        self.sealed.push_front(QueuedChunk { chunk, end_position: 0 });
    }

    /// Removes and returns all chunks, including the open one.
    pub(super) fn take_all(&mut self) -> Vec<LineChunk> {
        self.seal();
        self.sealed.drain(..).map(|queued| queued.chunk).collect()
    }

    /// Removes the oldest chunk if it has the id `chunk_id`, and returns that chunk's end position.
    pub(super) fn remove_oldest(&mut self, chunk_id: u128) -> Option<u64> {
        let removed = self.sealed.pop_front_if(|queued| queued.chunk.id == chunk_id)?;
        self.spare_memory = removed.chunk.lines;
        Some(removed.end_position)
    }
}
