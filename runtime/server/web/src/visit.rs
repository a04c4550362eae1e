//! A request for a page, and links that keep its parameters.

use ccrt_accounts::{Accounts, Principal};
use ccrt_jobs::{Cluster, JobService, Result, ServiceError};
use maud::{Markup, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::WebOptions;

const UNSAFE_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Someone's request for a page.
pub struct PageContext<'a> {
    /// What it asks.
    pub service: &'a JobService,
    /// The users and their settings.
    pub accounts: &'a Accounts,
    /// The configuration.
    pub options: &'a WebOptions,
    /// Who asks.
    pub viewer: &'a Principal,
    /// What each form must send back.
    pub csrf: &'a str,
    /// As it was asked for.
    pub path: &'a str,
    /// The parts of the path that its route leaves open.
    pub arguments: &'a [String],
    /// Those of the URL.
    pub parameters: &'a [(String, String)],
}

/// A path with parameters. Those that are empty are left out.
pub(crate) fn link<'a>(path: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
    match url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish() {
        query if query.is_empty() => path.into(),
        query => format!("{path}?{query}"),
    }
}

pub(crate) fn cluster_path(cluster: &str) -> String {
    format!("/monitoring/systems/{}", utf8_percent_encode(cluster, UNSAFE_IN_PATH))
}

pub(crate) fn node_path(cluster: &str, host: &str) -> String {
    format!(
        "/monitoring/node/{}/{}",
        utf8_percent_encode(cluster, UNSAFE_IN_PATH),
        utf8_percent_encode(host, UNSAFE_IN_PATH)
    )
}

impl PageContext<'_> {
    /// Empty if it is missing.
    pub(crate) fn get(&self, key: &str) -> &str {
        self.pairs().find(|pair| pair.0 == key).map_or("", |pair| pair.1)
    }

    pub(crate) fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(&self, key: &str) -> Result<Option<T>> {
        Some(self.get(key))
            .filter(|text| !text.is_empty())
            .map(str::parse)
            .transpose()
            .map_err(|why| ServiceError::invalid(key, why))
    }

    /// The parameters that aren't empty.
    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.parameters.iter().map(|(key, value)| (&**key, &**value)).filter(|pair| !pair.1.is_empty())
    }

    pub(crate) fn argument(&self, index: usize) -> &str {
        self.arguments.get(index).map_or("", String::as_str)
    }

    /// The one that the path names. Only staff see a cluster's nodes.
    pub(crate) fn cluster(&self) -> Result<&Cluster> {
        self.viewer.require_staff()?;
        self.service
            .clusters
            .get(self.argument(0))
            .map_err(|_| ServiceError::Missing("there is no such cluster".into()))
    }

    pub(crate) fn job_id(&self) -> Result<i64> {
        self.argument(0).parse().map_err(|_| ServiceError::Missing("there is no such job".into()))
    }

    /// `path` with this visit's parameters, apart from those that are changed. An empty value removes one.
    pub(crate) fn link_to(&self, path: &str, changes: &[(&str, &str)]) -> String {
        link(
            path,
            self.pairs()
                .filter(|(key, _)| changes.iter().all(|change| change.0 != *key))
                .chain(changes.iter().copied()),
        )
    }

    pub(crate) fn link_with(&self, changes: &[(&str, &str)]) -> String {
        self.link_to(self.path, changes)
    }

    /// For a form that changes something, and then comes back here.
    pub(crate) fn form_fields(&self) -> Markup {
        html! {
            input type="hidden" name="csrf" value=(self.csrf);
            input type="hidden" name="redirect" value=(self.link_with(&[]));
        }
    }

    /// For a form that changes the parameters `own`, and keeps the others.
    pub(crate) fn kept_fields(&self, own: &[&str]) -> Markup {
        html! { @for (key, value) in self.pairs().filter(|pair| !own.contains(&pair.0)) { input type="hidden" name=(key) value=(value); } }
    }

    /// A labelled menu for a parameter. Each choice is a value and its text.
    pub(crate) fn menu<V: AsRef<str>, T: AsRef<str>>(
        &self,
        label: &str,
        key: &str,
        choices: impl IntoIterator<Item = (V, T)>,
    ) -> Markup {
        html! {
            label { (label) select name=(key) {
                @for (value, text) in choices { option value=(value.as_ref()) selected[value.as_ref() == self.get(key)] { (text.as_ref()) } }
            } }
        }
    }

    pub(crate) fn text_field(&self, label: &str, key: &str, hint: &str) -> Markup {
        html! { label { (label) input name=(key) value=(self.get(key)) placeholder=(hint) autocomplete="off"; } }
    }
}
