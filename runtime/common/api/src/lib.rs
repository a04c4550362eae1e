//! The types and the clients of the admin API and of fleets (groups of agents that get their modules through NATS).
//!
//! An [`AdminClient`] talks to one agent. It reads the agent's [`AgentStatus`] and each module's
//! [`ModuleStatus`], and uploads a [`Release`] with its [`UploadMetadata`]. The module [`fleet`] reaches
//! many agents through NATS. The agents' side of both is in the crates `ccrt-admin` and `ccrt-fleet`.
//!
//! These types are sent and stored as JSON, so their fields' names are released formats.

mod admin_client;
mod alerts;
pub mod fleet;
mod module_status;
mod release;
mod status;
mod tap;

pub use admin_client::{AdminClient, AdminClientError};
pub use alerts::FiringAlert;
pub use module_status::{ModuleStatus, RejectedRelease, ReleaseRecord, ShadowDifference, ShadowReport};
pub use release::{MAX_MODULE_BYTES, Release, UploadMetadata, check_name, digest_of};
pub use status::{AgentStatus, OWN_COUNTER_PREFIX, PartKind, PartStatus};
pub use tap::TapRequest;
