//! Exposes the receivers' parsers to the fuzz targets, without the network around them.

use ccrt_message::Message;

pub use crate::bridge::fuzzing::read_bridged;

/// Returns the messages in an exporter's page.
pub fn read_exposition(page: &[u8]) -> Vec<Message> {
    let scrape_time = 0;
    crate::prometheus::parse_page(page, scrape_time, "exporter").messages
}

/// Returns the messages in the output of `ipmi-sensors`.
pub fn read_ipmi_sensors(output: &[u8]) -> Vec<Message> {
    crate::bmc::ipmi::sensors::parse_output(output, "host", "controller", &[]).messages
}
