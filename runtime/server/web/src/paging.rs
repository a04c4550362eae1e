//! Splits a long list into pages, by the URL parameter `page`.

use ccrt_jobs::{Pagination, Result};
use maud::{Markup, html};

use crate::context::PageContext;

impl PageContext<'_> {
    /// Returns the range of items on the requested page, plus one item that tells whether another page follows.
    pub(crate) fn pagination(&self, page_size: i64) -> Result<Pagination> {
        let number = self.parsed_parameter("page")?.unwrap_or(1);
        Ok(Pagination { limit: page_size + 1, ..Pagination::numbered(number, page_size) })
    }

    /// Removes the extra item of [`pagination`](Self::pagination), and renders the links to the neighbouring pages.
    pub(crate) fn truncate_to_page<T>(&self, items: &mut Vec<T>, page_size: i64) -> Markup {
        let number = self.parameter("page").parse().unwrap_or(1_i64).max(1);
        let has_next = items.len() as i64 > page_size;
        items.truncate(page_size as usize);
        html! {
            @if number > 1 || has_next {
                nav.pager aria-label="Pages" {
                    @if number > 1 { a rel="prev" href=(self.link_to_page(number - 1)) { "← Previous" } }
                    span { "Page " (number) }
                    @if has_next { a rel="next" href=(self.link_to_page(number + 1)) { "Next →" } }
                }
            }
        }
    }

    fn link_to_page(&self, number: i64) -> String {
        self.link_with(&[("page", &number.to_string())])
    }
}
