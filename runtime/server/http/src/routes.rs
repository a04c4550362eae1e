//! Every route, and who may use it.

use ccrt_jobs::ServiceError;
use ccrt_web::{PageContext, pages, plots};
use hyper::StatusCode;
use percent_encoding::percent_decode_str;

use self::Action::{GraphQl, Page, Plots, Run};
use crate::RoutePolicy::{self, Anyone, Browsers, Members, Operators, Reporters, Scripts, Writers};
use crate::app::App;
use crate::call::{Call, Outcome, Refusal};
use crate::login::{self, session};
use crate::rest::{jobs, lifecycle, site, tags, users};
use crate::{browser, forms};

/// What answers, on a thread that may block.
#[derive(Clone, Copy)]
pub(crate) enum Action {
    Run(fn(&App, &Call) -> Outcome),
    Page(fn(&PageContext<'_>) -> ccrt_jobs::Result<String>),
    Plots(fn(&PageContext<'_>) -> ccrt_jobs::Result<Vec<u8>>),
    GraphQl,
}

/// Those that the embedded store answers.
const STORE_ROUTES: &[(&str, &str, RoutePolicy)] = &[
    ("POST", "/api/write", Writers),
    ("GET POST", "/api/query", Operators),
    ("POST", "/api/free", Operators),
    ("GET POST", "/api/debug", Operators),
    ("GET", "/api/status", Operators),
    ("GET", "/api/healthcheck", Operators),
];

/// Methods, path, audience and action. `*` is any one part, and the first route that fits counts.
const ROUTES: &[(&str, &str, RoutePolicy, Action)] = &[
    ("POST", "/api/healthcheck", Reporters, Run(site::report_nodes)),
    ("POST PUT", "/api/nodestate", Operators, Run(site::report_nodes)),
    ("GET", "/api/nodestate", Operators, Run(site::nodes)),
    ("GET", "/api/clusters", Operators, Run(site::clusters)),
    ("GET", "/api/machine_state/*/*", Operators, Run(site::machine_state)),
    ("POST PUT", "/api/machine_state/*/*", Operators, Run(site::put_machine_state)),
    ("GET", "/api/users", Operators, Run(users::list)),
    ("POST PUT", "/api/users", Operators, Run(users::add)),
    ("DELETE", "/api/users", Operators, Run(users::delete)),
    ("POST", "/api/user/*", Operators, Run(users::change)),
    ("DELETE", "/api/tags", Operators, Run(tags::delete)),
    ("GET", "/api/jobs", Operators, Run(jobs::list)),
    ("GET", "/api/jobs/used_nodes", Operators, Run(jobs::used_nodes)),
    ("POST PUT", "/api/jobs/start_job", Operators, Run(lifecycle::start)),
    ("POST PUT", "/api/jobs/stop_job", Operators, Run(lifecycle::stop)),
    ("POST PUT", "/api/jobs/stop_job/*", Operators, Run(lifecycle::stop)),
    ("POST PATCH", "/api/jobs/tag_job/*", Operators, Run(tags::add)),
    ("DELETE", "/api/jobs/tag_job/*", Operators, Run(tags::remove)),
    ("POST PATCH", "/api/jobs/edit_meta", Operators, Run(lifecycle::edit_by_key)),
    ("POST PATCH", "/api/jobs/edit_meta/*", Operators, Run(lifecycle::edit)),
    ("DELETE", "/api/jobs/delete_job", Operators, Run(lifecycle::delete)),
    ("DELETE", "/api/jobs/delete_job/*", Operators, Run(lifecycle::delete)),
    ("DELETE", "/api/jobs/delete_job_before/*", Operators, Run(lifecycle::delete_before)),
    ("GET", "/api/jobs/metrics/*", Operators, Run(jobs::metrics)),
    ("GET POST", "/api/jobs/*", Operators, Run(jobs::details)),
    ("GET", "/userapi/jobs", Scripts, Run(jobs::list)),
    ("GET", "/userapi/jobs/metrics/*", Scripts, Run(jobs::metrics)),
    ("GET POST", "/userapi/jobs/*", Scripts, Run(jobs::details)),
    ("GET", "/config/roles", Members, Run(users::roles)),
    ("GET", "/config/users", Members, Run(users::list)),
    ("POST PUT", "/config/users", Members, Run(users::add)),
    ("DELETE", "/config/users", Members, Run(users::delete)),
    ("POST", "/config/user/*", Members, Run(users::change)),
    ("POST", "/config/notice", Members, Run(site::set_notice)),
    ("GET", "/frontend/jwt", Members, Run(users::token)),
    ("POST", "/frontend/configuration", Members, Run(users::configure)),
    ("POST", "/query", Members, GraphQl),
    ("GET POST", "/login", Anyone, Run(login::log_in)),
    ("GET POST", "/jwt-login", Anyone, Run(login::log_in)),
    ("GET", "/oidc-login", Anyone, Run(login::go_to_provider)),
    ("GET", "/oidc-callback", Anyone, Run(login::return_from_provider)),
    ("GET", "/static/*", Anyone, Run(browser::asset)),
    ("POST", "/logout", Browsers, Run(session::log_out)),
    ("GET", "", Browsers, Run(browser::start)),
    ("GET", "/monitoring/jobs", Browsers, Page(pages::jobs)),
    ("GET", "/monitoring/job/*", Browsers, Page(pages::job)),
    ("GET", "/monitoring/job/*/plots", Members, Plots(plots::job)),
    ("POST", "/monitoring/job/*/tags", Browsers, Run(forms::tag)),
    ("GET", "/monitoring/users", Browsers, Page(pages::users)),
    ("GET", "/monitoring/projects", Browsers, Page(pages::projects)),
    ("GET", "/monitoring/systems", Browsers, Page(pages::clusters)),
    ("GET", "/monitoring/systems/*", Browsers, Page(pages::cluster)),
    ("GET", "/monitoring/systems/*/plots", Members, Plots(plots::cluster)),
    ("GET", "/monitoring/node/*/*", Browsers, Page(pages::node)),
    ("GET", "/monitoring/node/*/*/plots", Members, Plots(plots::node)),
    ("GET", "/modules", Browsers, Page(pages::modules)),
    ("GET", "/config", Browsers, Page(pages::settings)),
    ("POST", "/config/add", Browsers, Run(forms::add_user)),
    ("POST", "/config/edit", Browsers, Run(forms::edit_user)),
    ("POST", "/config/remove", Browsers, Run(forms::remove_user)),
    ("POST", "/config/announce", Browsers, Run(forms::announce)),
    ("POST", "/config/token", Browsers, Run(forms::token)),
    ("POST", "/config/password", Browsers, Run(forms::change_password)),
];

fn all() -> impl Iterator<Item = (&'static str, &'static str, RoutePolicy, Option<Action>)> {
    let of_store = STORE_ROUTES.iter().map(|&(methods, path, audience)| (methods, path, audience, None));
    of_store.chain(ROUTES.iter().map(|&(methods, path, audience, action)| (methods, path, audience, Some(action))))
}

/// Each method and path, in which `*` is any one part.
pub fn routes() -> impl Iterator<Item = (&'static str, &'static str)> {
    all().flat_map(|(methods, path, ..)| methods.split(' ').map(move |method| (method, path)))
}

/// The parts of `path` that the pattern leaves open, if it fits.
fn arguments<'a>(pattern: &str, path: &'a str) -> Option<Vec<&'a str>> {
    let mut parts = path.split('/');
    let mut open = Vec::new();
    for wanted in pattern.split('/') {
        match parts.next()? {
            part if wanted == "*" && !part.is_empty() => open.push(part),
            part if part == wanted => {}
            _ => return None,
        }
    }
    parts.next().is_none().then_some(open)
}

/// Sets the call's arguments. A slash at the end of a path doesn't matter. The store's routes have no action.
pub(crate) fn find(call: &mut Call) -> Outcome<(RoutePolicy, Option<Action>)> {
    let path = call.path.strip_suffix('/').unwrap_or(&call.path);
    let method = call.method.as_str();
    let fitting = || all().filter_map(|route| Some((route, arguments(route.1, path)?)));
    let Some(((_, pattern, ..), _)) = fitting().next() else {
        return Err(ServiceError::Missing("there is no such route".into()).into());
    };
    let same = || fitting().filter(|(route, _)| route.1 == pattern);
    let Some(((.., audience, action), open)) = same().find(|(route, _)| route.0.split(' ').any(|one| one == method))
    else {
        let methods: Vec<_> = same().flat_map(|(route, _)| route.0.split(' ')).collect();
        return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("use {}", methods.join(", "))));
    };
    call.arguments = open.into_iter().map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned()).collect();
    Ok((audience, action))
}
