//! Tests the decisions of a sink's buffer, at exact times.
//!
//! The parent module defines the words chunk, queue, spool, spill and safe.

use std::sync::LazyLock;

use ccrt_message::line_protocol::WriteOptions;

use super::*;

/// A line of ten bytes.
const LINE: &str = "m v=1 123\n";

/// Limits with which a batch holds three of [`LINE`], and the queue ten.
const LIMITS: BufferLimits = BufferLimits {
    max_batch_messages: 3,
    max_batch_bytes: 50,
    joins_chunks: true,
    flush_delay: Duration::from_secs(1),
    max_queue_bytes: 100,
    is_for_notifications: false,
};

const NO_WAKEUPS: BufferWakeups = BufferWakeups { sender: false, spool_writer: false };

/// Returns the time that is `milliseconds` after the start of the tests' clock.
fn at(milliseconds: u64) -> Instant {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    *START + Duration::from_millis(milliseconds)
}

fn new_state(limits: BufferLimits, has_spool: bool) -> BufferState {
    let first_chunk_id = 1;
    BufferState::new(limits, ChunkQueue::new((&WriteOptions::default()).into(), first_chunk_id), has_spool)
}

fn encoded(text: &str) -> EncodedLines {
    EncodedLines { lines: text.into(), message_count: text.lines().count(), ..EncodedLines::default() }
}

/// Offers `count` lines, and returns true if they are lost.
fn add_lines(state: &mut BufferState, count: usize, now: Instant) -> bool {
    let may_exceed_capacity = false;
    state.accept(&encoded(&LINE.repeat(count)), may_exceed_capacity, now)
}

/// Returns the batch that the sender is given from the queue, or no chunks if it isn't to send.
fn next_batch(state: &mut BufferState, now: Instant) -> Vec<LineChunk> {
    match state.next_sender_step(Vec::new(), now) {
        SenderStep::Send(chunks) => chunks,
        _ => Vec::new(),
    }
}

fn message_counts(chunks: &[LineChunk]) -> Vec<u64> {
    chunks.iter().map(|chunk| chunk.message_count).collect()
}

fn report_of(messages: u64) -> SpoolReport {
    SpoolReport { messages, ..SpoolReport::default() }
}

/// Moves the oldest sealed chunk to an empty spool, as the spool writer does.
fn spill_oldest(state: &mut BufferState, now: Instant) -> LineChunk {
    let queued = state.oldest_sealed_chunk().unwrap();
    state.record_spill(&queued, true);
    state.record_spool_report(report_of(queued.chunk.message_count), now);
    queued.chunk
}

#[test]
fn the_flush_delay_counts_from_the_first_line() {
    let mut state = new_state(LIMITS, false);
    assert_eq!(state.next_sender_step(Vec::new(), at(0)), SenderStep::Wait { until: None });

    add_lines(&mut state, 1, at(100));
    add_lines(&mut state, 1, at(900));
    assert_eq!(state.next_sender_step(Vec::new(), at(1099)), SenderStep::Wait { until: Some(at(1100)) });
    assert_eq!(message_counts(&next_batch(&mut state, at(1100))), [2]);
}

#[test]
fn a_full_chunk_is_sent_at_once_and_the_rest_waits() {
    let mut state = new_state(LIMITS, false);
    add_lines(&mut state, 4, at(0));
    let batch = next_batch(&mut state, at(0));
    assert_eq!(message_counts(&batch), [3]);

    state.record_answered_chunk(&batch[0], false, &mut 1, None, at(10));
    let expected =
        DeliveryCounts { received: 4, delivered: 2, refused: 1, queued: 1, queue_bytes: 10, ..Default::default() };
    assert_eq!(state.counts(), expected);
    assert_eq!(state.next_sender_step(Vec::new(), at(10)), SenderStep::Wait { until: Some(at(1000)) });
}

#[test]
fn an_oversized_line_has_a_chunk_to_itself() {
    let mut state = new_state(LIMITS, false);
    let long_line = format!("{}\n", "x".repeat(59));
    state.accept(&encoded(&format!("{LINE}{long_line}{LINE}")), false, at(0));
    let sizes: Vec<_> = state.take_all_chunks().iter().map(|chunk| chunk.lines.len()).collect();
    assert_eq!(sizes, [10, 60, 10]);
}

#[test]
fn small_chunks_are_joined_only_if_their_ids_may_change() {
    for (joins_chunks, expected) in [(true, vec![1, 2]), (false, vec![1])] {
        let mut state = new_state(BufferLimits { joins_chunks, ..LIMITS }, false);
        for count in [1, 2, 1] {
            add_lines(&mut state, count, at(0));
            state.queue.seal();
        }
        assert_eq!(message_counts(&next_batch(&mut state, at(0))), expected);
    }
}

#[test]
fn a_full_queue_loses_new_messages_unless_it_may_exceed_its_capacity() {
    let mut state = new_state(LIMITS, false);
    assert!(!add_lines(&mut state, 9, at(0)));
    assert!(!add_lines(&mut state, 2, at(0)));
    assert!(add_lines(&mut state, 5, at(0)));
    assert!(!add_lines(&mut state, 0, at(0)));
    assert!(!state.accept(&encoded(LINE), true, at(0)));

    let expected = DeliveryCounts { received: 17, lost: 5, queued: 12, queue_bytes: 120, ..Default::default() };
    assert_eq!(state.counts(), expected);
    assert!(state.capacity(false, at(0)).unwrap().is_full);
}

#[test]
fn a_thread_is_woken_only_when_its_work_changes() {
    let mut state = new_state(LIMITS, true);
    let mut wakeups_after = |count, now| state.apply(now, |state| add_lines(state, count, now)).1;

    // The first line starts the flush delay, the third fills a chunk, and the sixth passes half of the queue.
    assert_eq!(wakeups_after(1, at(0)), BufferWakeups { sender: true, spool_writer: false });
    assert_eq!(wakeups_after(1, at(1)), NO_WAKEUPS);
    assert_eq!(wakeups_after(1, at(2)), BufferWakeups { sender: true, spool_writer: false });
    assert_eq!(wakeups_after(2, at(3)), NO_WAKEUPS);
    assert_eq!(wakeups_after(1, at(4)), BufferWakeups { sender: false, spool_writer: true });

    let ((), wakeups) = state.apply(at(5), |state| state.advance_to(BufferStage::Draining));
    assert_eq!(wakeups, BufferWakeups { sender: true, spool_writer: true });
}

#[test]
fn a_silent_peer_counts_as_failing_after_five_seconds() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 3, at(0));
    state.begin_attempt(at(100));
    assert_eq!(state.next_spool_writer_step(at(0), at(100)), SpoolWriterStep::Wait { until: Some(at(5100)) });
    assert!(!state.must_spill_before_deadline(at(200)));
    assert_eq!(state.failure(at(5099)), None);

    assert_eq!(state.failure(at(5100)).as_deref(), Some("its peer doesn't answer"));
    let expected = SinkCapacity { is_full: false, is_working: false, can_deliver_or_spool: true };
    assert_eq!(state.capacity(false, at(5100)), Some(expected));
    assert_eq!(state.next_spool_writer_step(at(0), at(5100)), SpoolWriterStep::Spill { must_sync: false });
}

#[test]
fn during_an_outage_lines_gather_for_a_second_before_they_are_spilled() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 1, at(200));
    assert_eq!(state.next_spool_writer_step(at(0), at(300)), SpoolWriterStep::Wait { until: None });

    state.record_outage("refused".into());
    assert_eq!(state.next_spool_writer_step(at(0), at(300)), SpoolWriterStep::Wait { until: Some(at(1200)) });
    assert_eq!(state.next_spool_writer_step(at(0), at(1200)), SpoolWriterStep::Spill { must_sync: false });

    spill_oldest(&mut state, at(1200));
    assert_eq!(state.counts(), DeliveryCounts { received: 1, spooled: 1, retries: 1, ..Default::default() });
}

#[test]
fn a_spool_that_takes_nothing_causes_no_small_chunks() {
    let mut state = new_state(LIMITS, true);
    state.record_outage("refused".into());
    add_lines(&mut state, 4, at(0));
    let oldest = state.oldest_sealed_chunk().unwrap();
    state.record_spill(&oldest, false);

    assert_eq!(state.next_spool_writer_step(at(100), at(1)), SpoolWriterStep::Wait { until: Some(at(100)) });
    assert_eq!(state.next_spool_writer_step(at(100), at(100)), SpoolWriterStep::Spill { must_sync: false });
    assert_eq!(state.sealed_chunk_count(), 1);
    assert!(!state.capacity(false, at(100)).unwrap().can_deliver_or_spool);
}

#[test]
fn a_working_peer_gets_fifty_milliseconds_before_the_spool_is_synced() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 1, at(0));
    assert_eq!(state.request_durability(at(10)), 1);
    assert_eq!(state.next_send_time(at(10)), Some(at(10)));

    add_lines(&mut state, 1, at(20));
    assert_eq!(state.request_durability(at(20)), 2);
    assert_eq!(state.next_spool_writer_step(at(0), at(20)), SpoolWriterStep::Wait { until: Some(at(60)) });
    assert_eq!(state.next_spool_writer_step(at(0), at(60)), SpoolWriterStep::Spill { must_sync: true });

    spill_oldest(&mut state, at(61));
    assert_eq!(state.safe_position(), 0);
    state.record_spool_synced(at(70));
    assert_eq!(state.safe_position(), 2);
    assert_eq!(state.next_spill_time(at(70)), None);
}

#[test]
fn a_peer_that_makes_progress_gets_its_time_anew() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 4, at(0));
    state.request_durability(at(0));
    let batch = next_batch(&mut state, at(0));

    state.record_answered_chunk(&batch[0], false, &mut 0, Some(report_of(0)), at(40));
    assert_eq!(state.safe_position(), 3);
    assert_eq!(state.next_spill_time(at(40)), Some(at(90)));
}

#[test]
fn the_safe_position_waits_for_older_messages_in_the_spool() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 6, at(0));
    let spooled = spill_oldest(&mut state, at(0));
    assert_eq!(state.next_sender_step(vec![spooled.clone()], at(0)), SenderStep::Send(vec![spooled.clone()]));

    // While the spool can't be read, the sender takes the queue's chunk.
    let newer = next_batch(&mut state, at(1));
    state.record_answered_chunk(&newer[0], false, &mut 0, Some(report_of(3)), at(2));
    assert_eq!(state.safe_position(), 0);

    state.record_answered_chunk(&spooled, true, &mut 0, Some(report_of(0)), at(3));
    assert_eq!(state.safe_position(), 3);
    assert_eq!(state.counts(), DeliveryCounts { received: 6, delivered: 6, ..Default::default() });
}

#[test]
fn draining_sends_without_delay_and_then_stops() {
    let mut state = new_state(LIMITS, false);
    add_lines(&mut state, 1, at(0));
    state.advance_to(BufferStage::Draining);
    let batch = next_batch(&mut state, at(1));
    assert_eq!(message_counts(&batch), [1]);

    state.record_answered_chunk(&batch[0], false, &mut 0, None, at(2));
    assert_eq!(state.next_sender_step(Vec::new(), at(2)), SenderStep::Stop);
}

#[test]
fn finishing_begins_no_batch_and_closing_ends_the_spool_writer() {
    let mut state = new_state(LIMITS, true);
    add_lines(&mut state, 4, at(0));
    state.advance_to(BufferStage::Finishing);
    state.advance_to(BufferStage::Draining);
    assert_eq!(state.next_sender_step(Vec::new(), at(0)), SenderStep::Stop);
    assert_eq!(state.next_spool_writer_step(at(0), at(0)), SpoolWriterStep::Wait { until: None });

    state.close();
    assert_eq!(state.next_spool_writer_step(at(0), at(0)), SpoolWriterStep::Stop);
    assert_eq!(state.sealed_chunk_count(), 2);
}

#[test]
fn a_stop_gets_one_more_attempt_and_further_ones_only_without_a_spool() {
    for has_spool in [true, false] {
        let mut state = new_state(LIMITS, has_spool);
        let pause = state.begin_retry_pause(at(500)).unwrap();
        assert_eq!(state.next_retry_pause_step(pause, at(499)), RetryPauseStep::Wait);
        assert_eq!(state.next_retry_pause_step(pause, at(500)), RetryPauseStep::Retry);

        state.advance_to(BufferStage::Draining);
        assert_eq!(state.next_retry_pause_step(pause, at(1)), RetryPauseStep::Retry);
        assert_eq!(state.begin_retry_pause(at(600)).is_none(), has_spool);

        state.advance_to(BufferStage::Finishing);
        assert_eq!(state.next_retry_pause_step(pause, at(1)), RetryPauseStep::GiveUp);
    }
}

#[test]
fn a_pause_is_the_longer_of_the_backoff_and_the_peers_request() {
    let seconds = Duration::from_secs;
    assert_eq!(retry_pause_length(BufferStage::Running, seconds(8), None, 0.5), seconds(8));
    assert_eq!(retry_pause_length(BufferStage::Running, seconds(8), Some(seconds(16)), 0.5), seconds(18));
    assert_eq!(retry_pause_length(BufferStage::Running, seconds(8), Some(seconds(9999)), 1.0), seconds(750));
    assert_eq!(retry_pause_length(BufferStage::Draining, seconds(8), None, 0.5), Duration::from_millis(500));
    assert_eq!(retry_pause_length(BufferStage::Draining, seconds(8), Some(seconds(2)), 0.0), seconds(2));
}

#[test]
fn a_predecessors_chunks_go_first() {
    let mut predecessor = new_state(LIMITS, false);
    add_lines(&mut predecessor, 5, at(0));
    let chunks = predecessor.take_all_chunks();

    let mut state = new_state(LIMITS, false);
    add_lines(&mut state, 1, at(0));
    assert!(!state.capacity(true, at(0)).unwrap().can_deliver_or_spool);

    state.inherit(chunks, &predecessor.counts());
    assert_eq!(state.counts(), DeliveryCounts { received: 6, queued: 6, queue_bytes: 60, ..Default::default() });
    assert_eq!(message_counts(&state.take_all_chunks()), [3, 2, 1]);
}

#[test]
fn a_pipe_without_a_reader_counts_nothing() {
    let mut state = new_state(LIMITS, false);
    state.record_reader_left();
    assert!(!add_lines(&mut state, 1, at(0)));
    assert_eq!(state.counts(), DeliveryCounts::default());
    assert_eq!(state.capacity(false, at(0)), None);
}

#[test]
fn notifications_are_synced_at_once_and_gather_until_a_pause_or_ten_delays() {
    let limits = BufferLimits { is_for_notifications: true, max_queue_bytes: 1000, ..LIMITS };
    let mut state = new_state(limits, true);
    add_lines(&mut state, 1, at(0));
    assert_eq!(state.next_spool_writer_step(at(0), at(0)), SpoolWriterStep::Spill { must_sync: true });
    add_lines(&mut state, 1, at(900));
    state.request_durability(at(900));
    assert_eq!(state.next_sender_step(Vec::new(), at(1000)), SenderStep::Wait { until: Some(at(1900)) });

    for step in 2..=11 {
        add_lines(&mut state, 1, at(step * 900));
    }
    assert_eq!(state.next_sender_step(Vec::new(), at(9900)), SenderStep::Wait { until: Some(at(10_000)) });
    assert!(!next_batch(&mut state, at(10_000)).is_empty());
}
