//! What aggregators and collectors return.

use ccrt_message::Message;

use crate::bindings::log::Level;
use crate::bindings::types as wit;
use crate::fault::Fault;
use crate::supervisor::Supervisor;

/// The valid messages and rows. One that isn't valid costs only itself.
pub(crate) fn import(guest: &mut Supervisor, results: wit::Results) -> Result<Vec<Message>, Fault> {
    let wit::Results { messages, rows } = results;
    let length = rows.length().ok_or_else(|| guest.fail(Fault::Contract("its columns differ in length")))?;
    let registry = guest.registry();
    let mut refusals = Vec::new();
    let mut imported = Vec::with_capacity(length + messages.len());
    for ((&id, &time), &bits) in rows.ids.iter().zip(&rows.times).zip(&rows.values) {
        match registry.row(id, bits) {
            Ok((entry, number)) => imported.push(Message::number(entry.handle.series().clone(), time, number)),
            Err(reason) => refusals.push(reason.to_owned()),
        }
    }
    for message in messages {
        let name = format!("{:.60}", message.name);
        match registry.importer.message(message) {
            Ok(message) => imported.push(message.made),
            Err(reason) => refusals.push(format!("in {name}, {reason}")),
        }
    }
    registry.settle();
    guest.mark_used();
    guest.statistics.failed += refusals.len() as u64;
    if let Some(first) = refusals.first() {
        guest.log(Level::Error, format_args!("refusing {} of its results: {first}", refusals.len()));
    }
    Ok(imported)
}
