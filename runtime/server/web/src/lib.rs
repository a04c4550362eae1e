//! The web pages. They are rendered here, and a script draws their plots from JSON.
//!
//! Each page is a function of a [`PageContext`], and asks the job service as that visit's viewer. The
//! templates escape all text. This crate serves no HTTP and changes nothing: forms go to the server.
//!
//! ```
//! assert!(ccrt_web::error_page(None, "Not Found", "<b>").contains("&lt;b&gt;"));
//! ```

mod assets;
mod format;
mod layout;
mod options;
pub mod pages;
pub mod plots;
mod thresholds;
mod visit;

pub use assets::asset;
pub use layout::error_page;
pub use options::WebOptions;
pub use visit::PageContext;
