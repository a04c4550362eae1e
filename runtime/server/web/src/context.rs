//! Gives a page its request's parameters, and builds links that keep them.

use std::fmt::Display;
use std::str::FromStr;

use ccrt_accounts::{Accounts, Principal};
use ccrt_jobs::{Cluster, JobService, Result, ServiceError};

use crate::links::link;
use crate::options::WebOptions;

/// The input for rendering one page: the request's user and parameters, and the services that hold the data.
pub struct PageContext<'a> {
    /// The source of jobs, clusters and metrics.
    pub service: &'a JobService,
    /// The users and their settings.
    pub accounts: &'a Accounts,
    /// The pages' part of the configuration.
    pub options: &'a WebOptions,
    /// The *principal*: the user who makes the request.
    pub principal: &'a Principal,
    /// The token against cross-site request forgery, which each form must send back.
    pub csrf_token: &'a str,
    /// The path as it was requested.
    pub path: &'a str,
    /// The segments of the path that the route has placeholders for, such as a job's id.
    pub path_parameters: &'a [String],
    /// The keys and values of the URL's query.
    pub url_parameters: &'a [(String, String)],
}

impl PageContext<'_> {
    /// Returns the URL parameters whose value isn't empty.
    pub(crate) fn non_empty_parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.url_parameters.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        all.filter(|(_, value)| !value.is_empty())
    }

    /// Returns the value of a URL parameter, or `None` if the parameter is missing or empty.
    pub(crate) fn optional_parameter(&self, key: &str) -> Option<&str> {
        let (_, value) = self.non_empty_parameters().find(|(candidate, _)| *candidate == key)?;
        Some(value)
    }

    /// Returns the value of a URL parameter, which is empty if the parameter is missing.
    pub(crate) fn parameter(&self, key: &str) -> &str {
        self.optional_parameter(key).unwrap_or_default()
    }

    /// Parses a URL parameter. `None` means that the parameter is missing or empty.
    pub(crate) fn parsed_parameter<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>> {
        let Some(text) = self.optional_parameter(key) else { return Ok(None) };
        match text.parse() {
            Ok(value) => Ok(Some(value)),
            Err(error) => Err(ServiceError::invalid(key, error)),
        }
    }

    /// Returns one of the `path_parameters`, which is empty if the route has none at `index`.
    pub(crate) fn path_parameter(&self, index: usize) -> &str {
        self.path_parameters.get(index).map_or("", String::as_str)
    }

    /// Returns the cluster that the path names. This fails for anyone but staff, who alone see a cluster's nodes.
    pub(crate) fn cluster(&self) -> Result<&Cluster> {
        self.principal.require_staff()?;
        let cluster = self.service.clusters.get(self.path_parameter(0));
        cluster.map_err(|_| ServiceError::Missing("there is no such cluster".into()))
    }

    /// Returns the database id of the job that the path names.
    pub(crate) fn job_id(&self) -> Result<i64> {
        self.path_parameter(0).parse().map_err(|_| ServiceError::Missing("there is no such job".into()))
    }

    /// Returns `path` with this request's URL parameters, after `changes`. An empty value removes a parameter.
    pub(crate) fn link_to(&self, path: &str, changes: &[(&str, &str)]) -> String {
        let unchanged =
            self.non_empty_parameters().filter(|(key, _)| changes.iter().all(|(changed, _)| changed != key));
        link(path, unchanged.chain(changes.iter().copied()))
    }

    /// Returns a link to this page with `changes` to its URL parameters.
    pub(crate) fn link_with(&self, changes: &[(&str, &str)]) -> String {
        self.link_to(self.path, changes)
    }
}
