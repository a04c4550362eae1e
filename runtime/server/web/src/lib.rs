//! The server's web pages. They are rendered here, and a script in the browser draws their plots from JSON.
//!
//! Each function in [`pages`] renders one page from a [`PageContext`], and asks the job service as the
//! *principal* (the user) of that request. The functions in [`plots`] write the JSON for the plots. [`WebOptions`]
//! is the pages' part of the configuration. The templates escape all text. This crate serves no HTTP
//! and changes nothing: forms go to the server.
//!
//! ```
//! assert!(ccrt_web::error_page(None, "Not Found", "<b>").contains("&lt;b&gt;"));
//! ```

mod assets;
mod context;
mod format;
mod forms;
mod layout;
mod links;
mod options;
pub mod pages;
mod paging;
pub mod plots;
mod thresholds;

pub use assets::asset;
pub use context::PageContext;
pub use layout::error_page;
pub use options::WebOptions;
