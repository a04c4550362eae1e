//! The trait that each of Solanum's sources implements.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event. A round is one call of a source.

use ccrt_guest::Problem;

use crate::event::EventWriter;

/// The result of one round of a source. It holds only the error, since the events go to an [`EventWriter`].
pub(crate) type SourceRoundResult = Result<(), Box<dyn std::error::Error>>;

/// A source that is ready to run, or the error in its configuration.
pub(crate) type ConfiguredSource = Result<Box<dyn SolanumSource>, Problem>;

/// One kind of measurement, such as `cpu` or `http`, which this module's collector calls once per round. An
/// implementation holds its settings and any readings from the previous round.
pub(crate) trait SolanumSource {
    /// Measures once, and writes the events. Events that were written before an error still count.
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult;
}
