//! The parsers without the network around them, for the fuzz targets.

use ccrt_message::Message;

pub use crate::bridge::fuzzing::read_bridged;

/// The messages in an exporter's page.
pub fn read_exposition(page: &[u8]) -> Vec<Message> {
    crate::prometheus::read_page(page, 0, "exporter").messages
}

/// The messages in what `ipmi-sensors` has printed.
pub fn read_ipmi_sensors(output: &[u8]) -> Vec<Message> {
    crate::bmc::ipmi::sensors::read(output, "host", "controller", &[]).messages
}
