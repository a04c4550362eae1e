//! Fuzzes the parsers of the text that receivers fetch.

use ccrt_receivers::fuzzing::{read_bridged, read_exposition, read_ipmi_sensors};

use crate::readable::assert_readable;
use crate::split_heading;

/// Reads the input of a bridge: a receiver for what another database answers or pushes. The input's first line names
/// the receiver.
pub(crate) fn bridges(input: &[u8]) -> bool {
    let Some((receiver, body)) = split_heading(input) else { return false };
    let messages = read_bridged(receiver, body).unwrap_or_default();
    assert_readable(&messages);
    !messages.is_empty()
}

/// Reads a page of a Prometheus exporter.
pub(crate) fn exposition(page: &[u8]) -> bool {
    let messages = read_exposition(page);
    assert_readable(&messages);
    !messages.is_empty()
}

/// Reads what `ipmi-sensors` prints for a remote controller.
pub(crate) fn ipmi_sensors(output: &[u8]) -> bool {
    let messages = read_ipmi_sensors(output);
    assert_readable(&messages);
    !messages.is_empty()
}
