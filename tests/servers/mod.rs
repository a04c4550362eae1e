//! The real and mock servers that the binary talks to in tests.

pub(crate) mod database;
pub(crate) mod nats;
pub(crate) mod notified;
pub(crate) mod peers;
pub(crate) mod process;
