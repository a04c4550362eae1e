//! One call of a collector.

use std::fmt::Display;
use std::path::Path;
use std::time::{Duration, Instant};

use ccrt_message::{Message, Number, Series};
use ccrt_system::TimeoutGuard;

/// Why a round is empty or incomplete.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CollectError(pub String);

impl CollectError {
    pub(crate) fn of(subject: impl Display, what: impl Display) -> Self {
        Self(format!("{subject}: {what}"))
    }

    pub(crate) fn in_file(path: &Path, what: impl Display) -> Self {
        Self::of(path.display(), what)
    }

    /// Goes through all of `results`, so that one failure silences nothing else, and returns the first.
    pub(crate) fn first(results: impl IntoIterator<Item = Result<(), Self>>) -> Result<(), Self> {
        results.into_iter().reduce(Result::and).unwrap_or(Ok(()))
    }
}

/// What a collector reads at one time.
#[derive(Debug)]
pub struct CollectorRound {
    /// The time of its messages, in nanoseconds since 1970.
    pub time: i64,
    /// The same moment on the clock that rates are measured with.
    pub instant: Instant,
    /// What was read.
    pub messages: Vec<Message>,
    /// Whether rates are missing because this is the first round.
    pub is_baseline: bool,
}

impl CollectorRound {
    /// An empty round at this moment.
    pub fn now() -> Self {
        Self { time: ccrt_system::now(), instant: Instant::now(), messages: Vec::new(), is_baseline: false }
    }

    /// Adds a sample, unless its metric is excluded or line protocol has no such number.
    pub(crate) fn push(&mut self, series: Option<&Series>, value: Number) {
        let series = series.filter(|_| value.is_finite());
        self.messages.extend(series.map(|series| Message::number(series.clone(), self.time, value)));
    }

    /// Adds a text, unless its metric is excluded.
    pub(crate) fn push_text(&mut self, series: Option<&Series>, text: &str) {
        self.messages.extend(series.map(|series| Message::text(series.clone(), self.time, text)));
    }

    /// Lets `read`, which may never return, add to this round from `guard`'s thread. A call that
    /// gets stuck keeps `state`, and a fresh one takes its place. Failures start with `name`.
    pub(crate) fn contain<S: Default + Send + 'static>(
        &mut self,
        (guard, limit): (&mut TimeoutGuard, Duration),
        name: &str,
        state: &mut S,
        read: impl FnOnce(&mut S, &mut Self) -> Result<(), CollectError> + Send + 'static,
    ) -> Result<(), CollectError> {
        let mut lent = std::mem::take(state);
        let mut part = Self { messages: Vec::new(), ..*self };
        let answer = guard.call(name, limit, move || (read(&mut lent, &mut part), lent, part));
        let (result, lent, part) = answer.map_err(|stuck| CollectError::of(name, stuck))?;
        *state = lent;
        self.messages.extend(part.messages);
        self.is_baseline |= part.is_baseline;
        result.map_err(|failure| CollectError::of(name, failure))
    }

    /// The seconds since the round that `previous` remembers, which now remembers this one.
    pub(crate) fn seconds_since(&mut self, previous: &mut Option<Instant>) -> Option<f64> {
        self.is_baseline |= previous.is_none();
        previous.replace(self.instant).map(|then| (self.instant - then).as_secs_f64()).filter(|seconds| *seconds > 0.0)
    }
}
