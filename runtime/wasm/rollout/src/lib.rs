//! Swaps, shadows and rolls back modules while their host runs.
//!
//! Each name in the configuration section `modules` is a [`Deployment`]. It holds the configured module, the releases
//! that were uploaded over it, and perhaps a shadow: a candidate that runs on a copy of the traffic.
//!
//! Each place in a pipeline that names the module has a [`ModuleInstance`]. Between two batches, the
//! instance checks with one atomic load whether its deployment has changed. If so, it starts the new
//! version with the state of the old. So a swap needs no message to the threads that run guests, and a
//! release that keeps failing is rolled back on the spot.
//!
//! A *guest* is a running WebAssembly module, and a *release* is an uploaded version of a module.

mod deployment;
mod differences;
mod error;
mod guest;
mod instance;
mod instance_state;
mod record;
mod shadow;
mod storage;
mod version;

pub use deployment::{Deployment, DeploymentOptions, OrderedReleases};
pub use error::DeploymentError;
pub use guest::RunningGuest;
pub use instance::ModuleInstance;
