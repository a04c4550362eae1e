//! The handlers of the routes. They block, and each runs on a thread of its own.
//!
//! The REST handlers accept requests both as ClusterCockpit's manual describes them and as cc-backend takes them.
//! cc-backend is ClusterCockpit's server, which this one can replace.

pub(crate) mod browser;
pub(crate) mod forms;
pub(crate) mod jobs;
pub(crate) mod lifecycle;
pub(crate) mod login;
pub(crate) mod nodes;
pub(crate) mod settings;
pub(crate) mod tags;
pub(crate) mod users;

use ccrt_jobs::Result;
use ccrt_network::{HttpError, JSON_CONTENT_TYPE, Response, reply_as};
use ccrt_web::PageContext;
use hyper::StatusCode;

use crate::login::LoginError;
use crate::request::RequestContext;
use crate::responses::{json_response, page_response, to_http_error};
use crate::state::ServerState;

/// The code that answers a route, as the table in `routes.rs` names it. The variants differ in what the code returns.
#[derive(Clone, Copy)]
pub(crate) enum RouteHandler {
    /// A function that makes the whole response.
    Function(fn(&ServerState, &RequestContext) -> Result<Response>),
    /// A function that checks a password, and can therefore fail as a login does.
    PasswordCheck(fn(&ServerState, &RequestContext) -> Result<Response, LoginError>),
    /// A function of `ccrt_web` that renders a page as HTML.
    Page(fn(&PageContext<'_>) -> Result<String>),
    /// A function of `ccrt_web` that writes the data for a page's plots as JSON.
    Plots(fn(&PageContext<'_>) -> Result<Vec<u8>>),
    /// The GraphQL API, which executes the query in the body.
    GraphQl,
}

impl RouteHandler {
    /// Answers `request`, which the route's policy has admitted.
    pub(crate) fn call(self, state: &ServerState, request: &RequestContext) -> Result<Response, HttpError> {
        match self {
            Self::Function(function) => function(state, request).map_err(to_http_error),
            Self::PasswordCheck(function) => function(state, request).map_err(HttpError::from),
            Self::Page(render) => {
                let html = state.render(request, render).map_err(to_http_error)?;
                Ok(page_response(StatusCode::OK, html))
            }
            Self::Plots(render) => {
                let json = state.render(request, render).map_err(to_http_error)?;
                Ok(reply_as(JSON_CONTENT_TYPE, StatusCode::OK, json))
            }
            Self::GraphQl => execute_graphql(state, request).map_err(to_http_error),
        }
    }
}

fn execute_graphql(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let principal = request.principal.clone();
    json_response(&state.graphql.execute(state.service.clone(), state.accounts.clone(), principal, &request.body)?)
}
