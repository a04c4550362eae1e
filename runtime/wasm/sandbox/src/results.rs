//! Validates the results of an aggregator, a collector or a processor's timer, and converts them to messages.
//!
//! Those are kinds of guest (running WebAssembly module). A *fault* is a failure after which the guest is restarted.

use ccrt_message::Message;

use crate::bindings::log::Level;
use crate::bindings::types as wit;
use crate::fault::GuestFault;
use crate::registry::NO_SUCH_ID;
use crate::supervisor::GuestSupervisor;

/// Returns the valid rows and then the valid messages in `results`, and ends the guest's call.
///
/// An invalid row or message is counted and left out, and the first of them is logged. Columns of different lengths
/// are a fault.
pub(crate) fn import_results(guest: &mut GuestSupervisor, results: wit::Results) -> Result<Vec<Message>, GuestFault> {
    let wit::Results { messages, rows } = results;
    let Some(row_count) = rows.row_count() else {
        return Err(guest.fail(GuestFault::Contract("its columns differ in length")));
    };

    let registry = guest.registry();
    let mut valid = Vec::with_capacity(row_count + messages.len());
    let mut refusals = Vec::new();
    for ((&id, &time), &bits) in rows.ids.iter().zip(&rows.times).zip(&rows.values) {
        match registry.check_row(id, bits) {
            Err(NO_SUCH_ID) => refusals.push(format!("{NO_SUCH_ID}; a derived series ends with its plan")),
            Ok((entry, _)) if entry.group_edits.is_some() => refusals.push("its id is from a shared plan".to_owned()),
            Ok((entry, number)) => valid.push(Message::number(entry.handle.series().into_owned(), time, number)),
            Err(reason) => refusals.push(reason.to_owned()),
        }
    }
    for message in messages {
        let name = format!("{:.60}", message.name);
        match registry.importer.import_message(message) {
            Ok(imported) => valid.push(imported.message),
            Err(reason) => refusals.push(format!("in {name}, {reason}")),
        }
    }
    registry.remove_released();
    guest.mark_used();

    guest.statistics.failed += refusals.len() as u64;
    if let Some(first) = refusals.first() {
        guest.log(Level::Error, format_args!("refusing {} of its results: {first}", refusals.len()));
    }
    Ok(valid)
}
