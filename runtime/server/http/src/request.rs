//! A request as the handlers see it.
//!
//! A *principal* is the user or program on whose behalf the server acts. A *stranger* is a caller who isn't identified.

use std::fmt::Display;
use std::net::IpAddr;
use std::str::FromStr;

use axum::http::request::Parts;
use bytes::Bytes;
use ccrt_accounts::Principal;
use ccrt_jobs::{Result, ServiceError};
use ccrt_network::{PeerInfo, raw_path_parameters};
use hyper::{HeaderMap, Method};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use crate::options::RouteOptions;

/// The sender of a request, as the policy's middleware has identified them. The default is a stranger.
#[derive(Clone, Default)]
pub(crate) struct RequestCaller {
    pub(crate) principal: Principal,
    /// True if a session's cookie has identified the caller, and not a token.
    pub(crate) has_session: bool,
    /// True if that session belongs to a user in the database.
    pub(crate) has_account: bool,
}

/// An HTTP request with its identified caller, as the router passes it to a handler.
///
/// It owns its data, because the handler runs on another thread.
pub(crate) struct RequestContext {
    pub(crate) method: Method,
    /// The path as the client has sent it.
    pub(crate) path: String,
    /// The decoded segments of the path that stand for the route's `{parameters}`.
    pub(crate) path_parameters: Vec<String>,
    /// The decoded names and values in the URL's query, in their order.
    pub(crate) url_parameters: Vec<(String, String)>,
    pub(crate) headers: HeaderMap,
    /// The client's address, from [`client_address`]. `None` means that it is unknown.
    pub(crate) client_address: Option<IpAddr>,
    /// True if the client speaks TLS, to this server or to a proxy.
    pub(crate) uses_tls: bool,
    /// The body, which is empty until the router has read it.
    pub(crate) body: Bytes,
    /// The caller. A stranger has no name and no roles.
    pub(crate) principal: Principal,
    /// True if a session's cookie has identified the caller, and not a token.
    pub(crate) has_session: bool,
    /// True if that session belongs to a user in the database.
    pub(crate) has_account: bool,
}

impl RequestContext {
    /// Copies the head of a request, and the [`RequestCaller`] among its extensions if there is one.
    pub(crate) fn new(head: &Parts, options: &RouteOptions) -> Self {
        let caller = head.extensions.get::<RequestCaller>().cloned().unwrap_or_default();
        let path_parameters =
            raw_path_parameters(head).map(|segment| percent_decode_str(segment).decode_utf8_lossy().into_owned());
        let query = head.uri.query().unwrap_or_default();
        Self {
            method: head.method.clone(),
            path: head.uri.path().into(),
            path_parameters: path_parameters.collect(),
            url_parameters: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
            headers: head.headers.clone(),
            client_address: client_address(head, &options.trusted_proxies),
            uses_tls: options.has_tls || header_text(&head.headers, "x-forwarded-proto") == "https",
            body: Bytes::new(),
            principal: caller.principal,
            has_session: caller.has_session,
            has_account: caller.has_account,
        }
    }

    /// Returns the value of a header, as [`header_text`] does.
    pub(crate) fn header(&self, name: &str) -> &str {
        header_text(&self.headers, name)
    }

    /// Returns those values of the URL's parameter `key` that aren't empty.
    pub(crate) fn url_values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let matching = self.url_parameters.iter().filter(move |(name, value)| name == key && !value.is_empty());
        matching.map(|(_, value)| value.as_str())
    }

    /// Returns the first value of the URL's parameter `key` that isn't empty.
    pub(crate) fn url_value<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        self.url_values(key).next()
    }

    /// Parses the result of [`url_value`](Self::url_value).
    pub(crate) fn parse_url_value<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>> {
        let Some(text) = self.url_value(key) else { return Ok(None) };
        text.parse().map(Some).map_err(|reason| ServiceError::invalid(key, reason))
    }

    /// Returns a field of a form, from the body or else from the URL. A missing field is empty.
    pub(crate) fn form_field(&self, key: &str) -> String {
        match form_urlencoded::parse(&self.body).find(|(name, _)| name == key) {
            Some((_, value)) => value.into_owned(),
            None => self.url_value(key).unwrap_or_default().to_owned(),
        }
    }

    /// Returns the path's parameter with this index, or an empty string if the route has fewer.
    pub(crate) fn path_parameter(&self, index: usize) -> &str {
        self.path_parameters.get(index).map_or("", String::as_str)
    }

    /// Parses the path's first parameter as a number. An error calls the parameter `name`.
    pub(crate) fn path_number(&self, name: &str) -> Result<i64> {
        self.path_parameter(0).parse().map_err(|_| ServiceError::invalid(name, "expected a whole number in the path"))
    }

    /// Parses the body as JSON.
    pub(crate) fn json_body<T: DeserializeOwned>(&self) -> Result<T> {
        ccrt_jobs::json::parse(&self.body)
    }
}

/// Returns the first value of a header, or an empty string if the header is missing or isn't ASCII.
pub(crate) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Returns the last address on the request's way that isn't a trusted proxy's. Anyone can forge the earlier ones.
///
/// `None` means that a trusted proxy has passed on something other than an address, or that the peer has no address.
pub(crate) fn client_address(request: &Parts, trusted_proxies: &[IpNet]) -> Option<IpAddr> {
    let Some(&PeerInfo::Remote(mut address)) = request.extensions.get() else { return None };

    let headers = request.headers.get_all("x-forwarded-for").iter();
    let mut earlier_hops = headers.flat_map(|header| header.to_str().unwrap_or_default().split(',')).rev();
    while trusted_proxies.iter().any(|network| network.contains(&address))
        && let Some(hop) = earlier_hops.next()
    {
        address = hop.trim().parse::<IpAddr>().ok()?.to_canonical();
    }
    Some(address)
}
