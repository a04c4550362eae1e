//! Collects the messages that a receiver makes itself, and counts the samples that it can't use.

use std::fmt::Display;

use ccrt_message::{Message, Number, Series, SeriesBuilder};

use crate::context::ReceiverContext;
use crate::submission::Payload;

/// The most messages in one submission, so that a large reply doesn't need much room in the sinks at once.
const MAX_SUBMISSION_MESSAGES: usize = 8192;

/// The result of reading one reply or request: the messages for the router, and a count of the unusable samples.
#[derive(Default)]
pub(crate) struct ReceivedSamples {
    pub(crate) messages: Vec<Message>,
    /// The number of samples that can't be used.
    refused: u64,
    /// The reason for the first refusal, which is the only one that may be logged.
    first_refusal: Option<String>,
}

impl ReceivedSamples {
    /// Adds a metric with the name, tags and meta in `builder`. `time` is in nanoseconds since 1970.
    pub(crate) fn add(&mut self, builder: &mut SeriesBuilder, time: i64, value: Number) {
        match builder.field("value", value.value_type()).build() {
            Ok(series) => self.add_to_series(&series, time, value),
            Err(invalid) => self.refuse(1, invalid),
        }
    }

    /// Adds a sample to `series`, whose field must have the type of `value`. A NaN or an infinity is refused.
    pub(crate) fn add_to_series(&mut self, series: &Series, time: i64, value: Number) {
        if value.is_finite() {
            self.messages.push(Message::number(series.clone(), time, value));
        } else {
            self.refuse(1, format_args!("{:.100}: the value is {}", series.name(), value.to_f64()));
        }
    }

    /// Counts samples that can't be used.
    pub(crate) fn refuse(&mut self, count: usize, reason: impl Display) {
        if count == 0 {
            return;
        }
        self.refused += count as u64;
        if self.first_refusal.is_none() {
            self.first_refusal = Some(reason.to_string());
        }
    }

    /// Adds the refused samples to the receiver's counter.
    pub(crate) fn report_refusals(&self, context: &ReceiverContext) {
        if let Some(reason) = &self.first_refusal {
            context.count_refused(self.refused, reason);
        }
    }

    /// Reports the refusals and hands the messages to the router. This waits while the sinks are full.
    ///
    /// Messages that the router hasn't taken when the agent stops are counted as lost.
    pub(crate) async fn deliver(self, context: &ReceiverContext) {
        self.report_refusals(context);
        for chunk in self.messages.chunks(MAX_SUBMISSION_MESSAGES) {
            let no_deadline = None;
            if context.submit(Payload::Messages(chunk.into()), no_deadline).await.is_none() {
                context.count_lost(chunk.len() as u64);
            }
        }
    }
}

/// Converts a time in milliseconds, as Prometheus has it, to the nanoseconds of a message.
pub(crate) fn milliseconds_to_nanoseconds(time: i64) -> Result<i64, &'static str> {
    time.checked_mul(1_000_000).ok_or("the timestamp is out of range")
}

/// Runs `work` on a blocking thread, so that it doesn't hold up the one thread that serves all sockets.
pub(crate) async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())
}
