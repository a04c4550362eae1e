//! The receivers that read the nodes' management controllers over the network.

mod clients;
pub(crate) mod ipmi;
pub(crate) mod redfish;
