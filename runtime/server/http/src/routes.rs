//! The table of all routes, with the callers that may use each.

use std::sync::LazyLock;

use axum::routing::MethodFilter;
use ccrt_web::{pages, plots};

use self::RouteMethod::{Delete, Get, Patch, Post, Put};
use crate::handlers::RouteHandler::{self, Function, GraphQl, Page, PasswordCheck, Plots};
use crate::handlers::{browser, forms, jobs, lifecycle, login, nodes, settings, tags, users};
use crate::policy::RoutePolicy::{
    self, Authenticated, MetricWrites, NodeReports, OperatorApi, Public, UserApi, WebPage,
};

/// Every route of the server. The router is built from this table alone, so no route can lack a policy.
///
/// A `{parameter}` stands for one segment, and a literal segment takes precedence over it. Each path may also be
/// written with a slash at its end, and the empty path is the root.
pub(crate) const ROUTES: &[RouteEntry] = &[
    // The embedded store.
    store_route(&[Post], "/api/write", MetricWrites),
    store_route(&[Get, Post], "/api/query", OperatorApi),
    store_route(&[Post], "/api/free", OperatorApi),
    store_route(&[Get, Post], "/api/debug", OperatorApi),
    store_route(&[Get], "/api/status", OperatorApi),
    store_route(&[Get], "/api/healthcheck", OperatorApi),
    // The REST API for operators and adapters.
    route(&[Post], "/api/healthcheck", NodeReports, Function(nodes::report_states)),
    route(&[Post, Put], "/api/nodestate", OperatorApi, Function(nodes::report_states)),
    route(&[Get], "/api/nodestate", OperatorApi, Function(nodes::list_states)),
    route(&[Get], "/api/clusters", OperatorApi, Function(nodes::list_clusters)),
    route(&[Get], "/api/machine_state/{cluster}/{host}", OperatorApi, Function(nodes::machine_state)),
    route(&[Post, Put], "/api/machine_state/{cluster}/{host}", OperatorApi, Function(nodes::put_machine_state)),
    route(&[Get], "/api/users", OperatorApi, Function(users::list)),
    route(&[Post, Put], "/api/users", OperatorApi, Function(users::add)),
    route(&[Delete], "/api/users", OperatorApi, Function(users::delete)),
    route(&[Post], "/api/user/{username}", OperatorApi, Function(users::change)),
    route(&[Delete], "/api/tags", OperatorApi, Function(tags::delete)),
    route(&[Get], "/api/jobs", OperatorApi, Function(jobs::list)),
    route(&[Get], "/api/jobs/used_nodes", OperatorApi, Function(jobs::used_nodes)),
    route(&[Post, Put], "/api/jobs/start_job", OperatorApi, Function(lifecycle::start)),
    route(&[Post, Put], "/api/jobs/stop_job", OperatorApi, Function(lifecycle::stop)),
    route(&[Post, Put], "/api/jobs/stop_job/{id}", OperatorApi, Function(lifecycle::stop)),
    route(&[Post, Patch], "/api/jobs/tag_job/{id}", OperatorApi, Function(tags::add)),
    route(&[Delete], "/api/jobs/tag_job/{id}", OperatorApi, Function(tags::remove)),
    route(&[Post, Patch], "/api/jobs/edit_meta", OperatorApi, Function(lifecycle::edit_metadata_by_key)),
    route(&[Post, Patch], "/api/jobs/edit_meta/{id}", OperatorApi, Function(lifecycle::edit_metadata)),
    route(&[Delete], "/api/jobs/delete_job", OperatorApi, Function(lifecycle::delete)),
    route(&[Delete], "/api/jobs/delete_job/{id}", OperatorApi, Function(lifecycle::delete)),
    route(&[Delete], "/api/jobs/delete_job_before/{ts}", OperatorApi, Function(lifecycle::delete_before)),
    route(&[Get], "/api/jobs/metrics/{id}", OperatorApi, Function(jobs::metrics)),
    route(&[Get, Post], "/api/jobs/{id}", OperatorApi, Function(jobs::details)),
    // The REST API for users' scripts.
    route(&[Get], "/userapi/jobs", UserApi, Function(jobs::list)),
    route(&[Get], "/userapi/jobs/metrics/{id}", UserApi, Function(jobs::metrics)),
    route(&[Get, Post], "/userapi/jobs/{id}", UserApi, Function(jobs::details)),
    // cc-backend's routes for its frontend, and GraphQL.
    route(&[Get], "/config/roles", Authenticated, Function(users::list_roles)),
    route(&[Get], "/config/users", Authenticated, Function(users::list)),
    route(&[Post, Put], "/config/users", Authenticated, Function(users::add)),
    route(&[Delete], "/config/users", Authenticated, Function(users::delete)),
    route(&[Post], "/config/user/{username}", Authenticated, Function(users::change)),
    route(&[Post], "/config/notice", Authenticated, Function(settings::set_notice)),
    route(&[Get], "/frontend/jwt", Authenticated, Function(users::token)),
    route(&[Post], "/frontend/configuration", Authenticated, Function(settings::set_user_setting)),
    route(&[Post], "/query", Authenticated, GraphQl),
    // Logins and static files.
    route(&[Get, Post], "/login", Public, Function(login::log_in)),
    route(&[Get, Post], "/jwt-login", Public, Function(login::log_in)),
    route(&[Get], "/oidc-login", Public, Function(login::begin_oidc)),
    route(&[Get], "/oidc-callback", Public, Function(login::finish_oidc)),
    route(&[Get], "/static/{file}", Public, Function(browser::static_file)),
    // The web pages, their plots and their forms.
    route(&[Post], "/logout", WebPage, Function(login::log_out)),
    route(&[Get], "", WebPage, Function(browser::redirect_to_start_page)),
    route(&[Get], "/monitoring/jobs", WebPage, Page(pages::jobs)),
    route(&[Get], "/monitoring/job/{id}", WebPage, Page(pages::job)),
    route(&[Get], "/monitoring/job/{id}/plots", Authenticated, Plots(plots::job)),
    route(&[Post], "/monitoring/job/{id}/tags", WebPage, Function(forms::change_tags)),
    route(&[Get], "/monitoring/users", WebPage, Page(pages::users)),
    route(&[Get], "/monitoring/projects", WebPage, Page(pages::projects)),
    route(&[Get], "/monitoring/systems", WebPage, Page(pages::clusters)),
    route(&[Get], "/monitoring/systems/{cluster}", WebPage, Page(pages::cluster)),
    route(&[Get], "/monitoring/systems/{cluster}/plots", Authenticated, Plots(plots::cluster)),
    route(&[Get], "/monitoring/node/{cluster}/{host}", WebPage, Page(pages::node)),
    route(&[Get], "/monitoring/node/{cluster}/{host}/plots", Authenticated, Plots(plots::node)),
    route(&[Get], "/modules", WebPage, Page(pages::modules)),
    route(&[Get], "/config", WebPage, Page(pages::settings)),
    route(&[Post], "/config/add", WebPage, Function(forms::add_user)),
    route(&[Post], "/config/edit", WebPage, Function(forms::change_user)),
    route(&[Post], "/config/remove", WebPage, Function(forms::delete_user)),
    route(&[Post], "/config/announce", WebPage, Function(forms::set_notice)),
    route(&[Post], "/config/token", WebPage, Function(forms::show_new_token)),
    route(&[Post], "/config/password", WebPage, PasswordCheck(forms::change_password)),
];

/// One route of the server: its methods and path, who may use it, and the code that answers.
pub(crate) struct RouteEntry {
    pub(crate) methods: &'static [RouteMethod],
    pub(crate) path: &'static str,
    pub(crate) policy: RoutePolicy,
    /// The code that answers. `None` means that the request goes to the embedded store's own router.
    pub(crate) handler: Option<RouteHandler>,
}

const fn route(
    methods: &'static [RouteMethod],
    path: &'static str,
    policy: RoutePolicy,
    handler: RouteHandler,
) -> RouteEntry {
    RouteEntry { methods, path, policy, handler: Some(handler) }
}

const fn store_route(methods: &'static [RouteMethod], path: &'static str, policy: RoutePolicy) -> RouteEntry {
    RouteEntry { methods, path, policy, handler: None }
}

/// An HTTP method that a route can take.
#[derive(Clone, Copy)]
pub(crate) enum RouteMethod {
    Get,
    Post,
    Put,
    Patch,
    Delete,
}

impl RouteMethod {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Get => "GET",
            Post => "POST",
            Put => "PUT",
            Patch => "PATCH",
            Delete => "DELETE",
        }
    }

    pub(crate) fn filter(self) -> MethodFilter {
        match self {
            Get => MethodFilter::GET,
            Post => MethodFilter::POST,
            Put => MethodFilter::PUT,
            Patch => MethodFilter::PATCH,
            Delete => MethodFilter::DELETE,
        }
    }
}

/// Returns each pair of a method and a path, with `*` in the place of each parameter. Tests use it to try every route.
pub fn routes() -> impl Iterator<Item = (&'static str, &'static str)> {
    static PATHS: LazyLock<Vec<String>> =
        LazyLock::new(|| ROUTES.iter().map(|route| replace_parameters(route.path)).collect());

    let mut pairs = Vec::new();
    for (route, path) in ROUTES.iter().zip(PATHS.iter()) {
        for method in route.methods {
            pairs.push((method.name(), path.as_str()));
        }
    }
    pairs.into_iter()
}

/// Returns `path` with `*` in the place of each `{parameter}`.
fn replace_parameters(path: &str) -> String {
    let segments: Vec<_> =
        path.split('/').map(|segment| if segment.starts_with('{') { "*" } else { segment }).collect();
    segments.join("/")
}
