//! What browsers get: pages, files and redirections, and the headers that guard them.

use std::sync::LazyLock;

use ccrt_jobs::{Result, ServiceError, now};
use ccrt_network::{Response, reply, reply_as};
use ccrt_web::PageContext;
use hyper::header::{self, HeaderValue};
use hyper::{Method, StatusCode};

use crate::app::App;
use crate::call::{Call, Outcome, Refusal};
use crate::login::session::csrf_token;

/// Nothing is loaded from elsewhere, and nothing in a page can run.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

/// For every reply but the store's.
pub(crate) fn guard(response: &mut Response) {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in headers {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
}

pub(crate) fn page(status: StatusCode, text: String) -> Response {
    reply_as("text/html; charset=utf-8", status, text)
}

/// `target` if it is on this server, and otherwise the start.
pub(crate) fn local_path(target: &str) -> String {
    let is_plain = target.len() < 2000 && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_plain && target.starts_with('/') && !target.starts_with("//") { target } else { "/" }.into()
}

pub(crate) fn redirect(target: &str) -> Response {
    let mut response = reply(StatusCode::SEE_OTHER, "");
    response
        .headers_mut()
        .insert(header::LOCATION, local_path(target).parse().unwrap_or(HeaderValue::from_static("/")));
    response
}

impl App {
    pub(crate) fn visit<T>(&self, call: &Call, render: impl FnOnce(&PageContext<'_>) -> T) -> T {
        let Call { viewer, path, arguments, parameters, .. } = call;
        render(&PageContext {
            accounts: &self.accounts,
            service: &self.service,
            options: &self.options.pages,
            viewer,
            csrf: &csrf_token(call),
            path,
            arguments,
            parameters,
        })
    }

    /// A refusal as a page. Someone unknown is asked to log in, and then comes back.
    pub(crate) fn explain(&self, call: &Call, Refusal(status, reason): Refusal) -> Response {
        if status == StatusCode::UNAUTHORIZED && call.viewer.name.is_empty() {
            let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&call.parameters).finish();
            let back = if call.method == Method::GET { format!("{}?{query}", call.path) } else { "/".into() };
            let back: String = url::form_urlencoded::byte_serialize(back.trim_end_matches('?').as_bytes()).collect();
            return redirect(&format!("/login?redirect={back}"));
        }
        let status = if status == StatusCode::UNAUTHORIZED { StatusCode::FORBIDDEN } else { status };
        let title = status.canonical_reason().unwrap_or_default();
        let is_known = !call.viewer.name.is_empty();
        page(status, self.visit(call, |visit| ccrt_web::error_page(is_known.then_some(visit), title, &reason)))
    }
}

pub(crate) fn start(app: &App, call: &Call) -> Outcome {
    Ok(redirect(&app.visit(call, ccrt_web::pages::start)?))
}

/// A browser asks each time whether its copy still holds, which it does until the next start.
pub(crate) fn asset(_: &App, call: &Call) -> Outcome {
    static VERSION: LazyLock<String> = LazyLock::new(|| format!("W/\"{}\"", now()));
    let found: Result<_> =
        ccrt_web::asset(call.argument(0)).ok_or_else(|| ServiceError::Missing("there is no such file".into()));
    let (content_type, content) = found?;
    let is_cached = call.header("if-none-match") == *VERSION;
    let mut response = if is_cached {
        reply_as(content_type, StatusCode::NOT_MODIFIED, "")
    } else {
        reply_as(content_type, StatusCode::OK, content)
    };
    response.headers_mut().extend(VERSION.parse().map(|version| (header::ETAG, version)));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(response)
}
