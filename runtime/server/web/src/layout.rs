//! Renders the frame around every page, and the elements that several pages have.

use maud::{DOCTYPE, Markup, html};

use crate::context::PageContext;
use crate::links::{JOB_LIST_PATH, cluster_path};

/// Renders a whole HTML document. `header` follows the logo, and is empty for someone who isn't logged in.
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
                header {
                    a.brand href="/" { img src="/static/icon.svg" alt="" width="20" height="20"; "ccrt" }
                    (header)
                }
                main #content { (content) }
            }
        }
    };
    page.into_string()
}

impl PageContext<'_> {
    /// Renders a whole document for a user who is logged in, with the navigation and the site's notice.
    pub(crate) fn render_page(&self, title: &str, content: &Markup) -> String {
        let current_section = section_of(self.path);
        let header = html! {
            nav aria-label="Sections" {
                @for (path, name) in self.navigation_links() {
                    @let is_current = section_of(&path) == current_section;
                    a href=(path) aria-current=[is_current.then_some("page")] { (name) }
                }
            }
            form.account method="post" action="/logout" {
                (self.hidden_post_fields())
                span { (self.principal.name) }
                button.quiet { "Log out" }
            }
        };

        // An empty user name selects the settings of the whole site.
        let notice = match self.accounts.setting("", "notice") {
            Ok(Some(notice)) => notice,
            Ok(None) | Err(_) => String::new(),
        };
        let content = html! {
            @if !notice.is_empty() { p.note { (notice) } }
            (content)
        };
        document(title, &header, &content)
    }

    /// Returns the path and the name of each section that the logged-in user may open.
    fn navigation_links(&self) -> Vec<(String, &'static str)> {
        let mut links = vec![
            (JOB_LIST_PATH.to_owned(), "Jobs"),
            ("/monitoring/users/".into(), "Users"),
            ("/monitoring/projects/".into(), "Projects"),
        ];
        if self.principal.is_staff() {
            let clusters_path = match self.service.clusters.0.as_slice() {
                [only_cluster] => cluster_path(&only_cluster.name),
                _ => "/monitoring/systems/".into(),
            };
            links.push((clusters_path, "Clusters"));
            links.push(("/modules".into(), "Modules"));
        }
        links.push(("/config".into(), "Settings"));
        links
    }
}

/// Returns a key that all paths of one section share. A job belongs to Jobs, and a node to Clusters.
fn section_of(path: &str) -> String {
    let path = path.replace("/job/", "/jobs/").replace("/node/", "/systems/");
    path.split('/').take(3).collect()
}

/// Renders a page that says what has gone wrong. Without a `context`, the page has no navigation.
pub fn error_page(context: Option<&PageContext<'_>>, title: &str, reason: &str) -> String {
    let content = html! {
        h1 { (title) }
        (error_note(reason))
        p { a href="/" { "To the start" } }
    };
    match context {
        Some(context) => context.render_page(title, &content),
        None => document(title, &html! {}, &content),
    }
}

/// Renders an error in a box, which screen readers announce.
pub(crate) fn error_note(text: &str) -> Markup {
    html! { p.note.bad role="alert" { (text) } }
}

/// Renders the text that stands in place of an empty list.
pub(crate) fn empty_note(text: &str) -> Markup {
    html! { p.empty { (text) } }
}

/// Renders a table that scrolls by itself on a narrow screen. `label` names it for screen readers.
pub(crate) fn table(label: &str, headings: &Markup, rows: &Markup) -> Markup {
    html! {
        div.scroll role="region" aria-label=(label) tabindex="0" {
            table {
                thead { tr { (headings) } }
                tbody { (rows) }
            }
        }
    }
}

/// Renders the element in which the script draws the plots that it fetches from `source_url`.
pub(crate) fn plot_container(source_url: &str) -> Markup {
    html! {
        div.plots data-source=(source_url) {
            p.empty role="status" { "Loading the plots…" noscript { " They need JavaScript." } }
        }
    }
}
