//! The peers that tests talk to.

pub(crate) mod database;
pub(crate) mod nats;
pub(crate) mod peers;
pub(crate) mod process;
