//! The receivers that read the nodes' baseboard management controllers (BMCs) over the network.

mod host_group;
pub(crate) mod ipmi;
pub(crate) mod redfish;
