//! What surrounds every page, and the parts that several have.

use ccrt_jobs::{Pagination, Result};
use maud::{DOCTYPE, Markup, html};

use crate::PageContext;
use crate::visit::cluster_path;

pub(crate) fn document(title: &str, header: &Markup, content: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · ccrt" }
                link rel="icon" href="/static/icon.svg";
                link rel="stylesheet" href="/static/uplot.css";
                link rel="stylesheet" href="/static/style.css";
                script defer src="/static/uplot.js" {}
                script type="module" src="/static/page.js" {}
            }
            body {
                a.skip href="#content" { "Skip to the content" }
                header { a.brand href="/" { img src="/static/icon.svg" alt="" width="20" height="20"; "ccrt" } (header) }
                main #content { (content) }
            }
        }
    };
    page.into_string()
}

impl PageContext<'_> {
    pub(crate) fn page(&self, title: &str, content: &Markup) -> String {
        let mut places = vec![
            ("/monitoring/jobs/".to_owned(), "Jobs"),
            ("/monitoring/users/".into(), "Users"),
            ("/monitoring/projects/".into(), "Projects"),
        ];
        if self.viewer.is_staff() {
            let only = Some(&self.service.clusters.0).filter(|all| all.len() == 1).and_then(|all| all.first());
            places
                .push((only.map_or("/monitoring/systems/".into(), |cluster| cluster_path(&cluster.name)), "Clusters"));
            places.push(("/modules".into(), "Modules"));
        }
        places.push(("/config".into(), "Settings"));
        let section = |path: &str| {
            path.replace("/job/", "/jobs/").replace("/node/", "/systems/").split('/').take(3).collect::<String>()
        };
        let header = html! {
            nav aria-label="Sections" {
                @for (path, name) in &places { a href=(path) aria-current=[(section(path) == section(self.path)).then_some("page")] { (name) } }
            }
            form.account method="post" action="/logout" { (self.form_fields()) span { (self.viewer.name) } button.quiet { "Log out" } }
        };
        let notice = self.accounts.setting("", "notice").ok().flatten().filter(|text| !text.is_empty());
        document(title, &header, &html! { @if let Some(text) = notice { p.note { (text) } } (content) })
    }

    /// The page that `page` names, with one more item, which tells whether another follows.
    pub(crate) fn paged(&self, size: i64) -> Result<Pagination> {
        Ok(Pagination { limit: size + 1, ..Pagination::numbered(self.parsed("page")?.unwrap_or(1), size) })
    }

    /// Cuts what [`paged`](Self::paged) has found to the page, and returns the links to its neighbours.
    pub(crate) fn pager<T>(&self, items: &mut Vec<T>, size: i64) -> Markup {
        let number = self.get("page").parse().unwrap_or(1_i64).max(1);
        let has_next = items.len() as i64 > size;
        items.truncate(size as usize);
        html! {
            @if number > 1 || has_next {
                nav.pager aria-label="Pages" {
                    @if number > 1 { a rel="prev" href=(self.link_with(&[("page", &(number - 1).to_string())])) { "← Previous" } }
                    span { "Page " (number) }
                    @if has_next { a rel="next" href=(self.link_with(&[("page", &(number + 1).to_string())])) { "Next →" } }
                }
            }
        }
    }
}

/// A page that says what has gone wrong.
pub fn error_page(visit: Option<&PageContext<'_>>, title: &str, reason: &str) -> String {
    let content = html! { h1 { (title) } p.note.bad role="alert" { (reason) } p { a href="/" { "To the start" } } };
    visit.map_or_else(|| document(title, &html! {}, &content), |visit| visit.page(title, &content))
}

/// A table that scrolls by itself on a narrow screen.
pub(crate) fn table(label: &str, headings: &Markup, rows: &Markup) -> Markup {
    html! { div.scroll role="region" aria-label=(label) tabindex="0" { table { thead { tr { (headings) } } tbody { (rows) } } } }
}

pub(crate) fn empty(text: &str) -> Markup {
    html! { p.empty { (text) } }
}

/// Where the script draws the plots that `source` has.
pub(crate) fn plots(source: &str) -> Markup {
    html! { div.plots data-source=(source) { p.empty role="status" { "Loading the plots…" noscript { " They need JavaScript." } } } }
}
