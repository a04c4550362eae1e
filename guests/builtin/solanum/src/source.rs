//! The trait that each of Solanum's sources implements.

use ccrt_guest::Problem;

use crate::event::EventWriter;

/// The result of one round of a source.
pub(crate) type SourceRoundResult = Result<(), Box<dyn std::error::Error>>;

/// The result of reading a source's own keys.
pub(crate) type ConfiguredSource = Result<Box<dyn SolanumSource>, Problem>;

/// A configured source, with whatever it keeps from round to round.
pub(crate) trait SolanumSource {
    /// Measures once, and writes the events. Events that were written before an error still count.
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult;
}
