//! The text that receivers fetch.

use ccrt_receivers::fuzzing::{read_bridged, read_exposition, read_ipmi_sensors};

use crate::readable::assert_readable;
use crate::split_heading;

/// What another database answers or pushes. The first line names the receiver.
pub(crate) fn bridges(input: &[u8]) -> bool {
    let messages = split_heading(input).and_then(|(receiver, body)| read_bridged(receiver, body)).unwrap_or_default();
    assert_readable(&messages);
    !messages.is_empty()
}

/// A page of a Prometheus exporter.
pub(crate) fn exposition(page: &[u8]) -> bool {
    let messages = read_exposition(page);
    assert_readable(&messages);
    !messages.is_empty()
}

/// What `ipmi-sensors` prints for a remote controller.
pub(crate) fn ipmi_sensors(output: &[u8]) -> bool {
    let messages = read_ipmi_sensors(output);
    assert_readable(&messages);
    !messages.is_empty()
}
