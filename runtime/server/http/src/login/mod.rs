//! Logins. Each way to log in ends in a session.

mod issuers;
mod ldap;
mod limiter;
mod oidc;
pub(crate) mod session;

use std::time::Duration;

use ccrt_accounts::{Accounts, LoginSession, Principal, User, UserChange, UserSource};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_jobs::Result;
use hyper::header::{HeaderValue, RETRY_AFTER};
use hyper::{Method, StatusCode};

use self::issuers::Issuers;
pub(crate) use self::ldap::Directory;
use self::limiter::Limiter;
use self::oidc::Provider;
use crate::app::App;
use crate::browser::{local_path, page, redirect};
use crate::call::{Call, Outcome, Refusal};
use crate::tokens::TokenOptions;

/// The ways to log in, beside local accounts.
pub(crate) struct Logins {
    pub(crate) directory: Option<Directory>,
    provider: Option<Provider>,
    issuers: Issuers,
    /// Zero is for ever.
    max_age: Duration,
    limiter: Limiter,
}

/// What a login does to the database's record of its user.
#[derive(Clone, Copy, Default)]
struct Upkeep {
    adds: bool,
    updates: bool,
}

/// Someone whom a login has identified.
struct Entry {
    session: LoginSession,
    /// When their proof ends, if the session mustn't outlast it.
    ends: Option<i64>,
}

impl Logins {
    /// Reads the sections `jwts`, `ldap` and `oidc` of `auth`, and `main.session-max-age`.
    pub(crate) fn read(
        auth: &mut ObjectReader<'_>,
        main: &mut ObjectReader<'_>,
    ) -> Result<(Self, TokenOptions), ConfigError> {
        let jwts = auth.section("jwts").with_aliases(&crate::tokens::ALIASES)?;
        let mut jwts = jwts.table()?;
        let logins = Self {
            directory: auth.child("ldap").map(Directory::read).transpose()?,
            provider: auth.child("oidc").map(Provider::read).transpose()?,
            issuers: Issuers::read(&mut jwts)?,
            max_age: main.optional("session-max-age")?.unwrap_or(Duration::from_secs(7 * 86_400)),
            limiter: Limiter::default(),
        };
        let tokens = TokenOptions::read(&mut jwts)?;
        jwts.finish();
        Ok((logins, tokens))
    }

    /// Checks the field `current` of someone who is logged in, as often as a login may be tried.
    pub(crate) fn confirm_password(&self, accounts: &Accounts, call: &Call) -> Outcome<()> {
        self.limiter.attempt(call.address, &call.viewer.name, || {
            let is_right = accounts.verify_password(&call.viewer.name, &call.field("current"))?;
            is_right.then_some(()).ok_or_else(|| denied("The current password is wrong."))
        })
    }
}

impl Upkeep {
    fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let mut flag =
            |key, older| Ok::<_, ConfigError>(options.or_default::<bool>(key)? | options.or_default::<bool>(older)?);
        Ok(Self {
            adds: flag("sync-user-on-login", "syncUserOnLogin")?,
            updates: flag("update-user-on-login", "updateUserOnLogin")?,
        })
    }

    /// For someone whose roles another party vouches for. A user of another source keeps their record.
    fn enter(self, accounts: &Accounts, user: User) -> Result<LoginSession> {
        let service = Principal::service();
        let username = user.username.clone();
        match accounts.user(&service, &username)? {
            None if self.adds => accounts.add_user(&service, &user, "")?,
            Some(stored) if self.updates && stored.source == user.source => {
                accounts.change_user(&service, &username, UserChange::Profile(user.clone()))?;
            }
            _ => {}
        }
        let is_current = self.updates && accounts.user(&service, &username)?.is_some_and(|stored| stored == user);
        Ok(if is_current { LoginSession::Stored(username) } else { LoginSession::Vouched(user.into()) })
    }
}

fn denied(reason: impl ToString) -> Refusal {
    Refusal(StatusCode::UNAUTHORIZED, reason.to_string())
}

/// Nothing, if the request offers no proof.
fn identify(app: &App, call: &Call) -> Outcome<Option<Entry>> {
    let username = call.field("username");
    let password = call.field("password");
    if call.method != Method::POST || username.is_empty() {
        return app.logins.issuers.identify(app, call);
    }
    let accounts = &app.accounts;
    let username = username.trim();
    let source = accounts.user(&Principal::service(), username)?.map(|user| user.source);
    let is_right = match &app.logins.directory {
        Some(directory) if source == Some(UserSource::Ldap) || source.is_none() && directory.adds_users() => {
            directory.log_in(accounts, username, &password)?
        }
        _ => accounts.verify_password(username, &password)?,
    };
    let entry = Entry { session: LoginSession::Stored(username.into()), ends: None };
    is_right.then_some(Some(entry)).ok_or_else(|| denied("The user name or the password is wrong."))
}

fn form(app: &App, call: &Call, failure: Option<Refusal>) -> Outcome {
    let (status, reason) = failure.map(|Refusal(status, reason)| (status, reason)).unzip();
    let text =
        ccrt_web::pages::login(&local_path(&call.field("redirect")), reason.as_deref(), app.logins.provider.is_some());
    let mut response = page(status.unwrap_or(StatusCode::OK), text);
    if status == Some(StatusCode::TOO_MANY_REQUESTS) {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(limiter::WINDOW.as_secs()));
    }
    Ok(response)
}

fn conclude(app: &App, call: &Call, outcome: Outcome<Option<Entry>>, target: &str) -> Outcome {
    let address = call.address.map(|address| address.to_string()).unwrap_or_default();
    let mut response = match outcome {
        Ok(Some(entry)) => session::open(app, call, &entry, redirect(target))?,
        Ok(None) => return form(app, call, None),
        Err(refusal) => {
            tracing::warn!("a login from {address} has failed: {:?}", refusal.1);
            form(app, call, Some(refusal))?
        }
    };
    app.logins.issuers.forget_cookie(call, &mut response);
    Ok(response)
}

/// With a password, a token, or an issuer's cookie. Without any it shows the form.
pub(crate) fn log_in(app: &App, call: &Call) -> Outcome {
    let username = call.field("username");
    // A portal on another site may post a token, but no password.
    let is_local = if username.is_empty() { Ok(()) } else { session::require_same_site(call) };
    let outcome =
        is_local.and_then(|()| app.logins.limiter.attempt(call.address, username.trim(), || identify(app, call)));
    conclude(app, call, outcome, &call.field("redirect"))
}

fn provider(app: &App) -> Outcome<&Provider> {
    app.logins
        .provider
        .as_ref()
        .ok_or_else(|| Refusal(StatusCode::NOT_FOUND, "OpenID Connect isn't configured.".into()))
}

pub(crate) fn go_to_provider(app: &App, call: &Call) -> Outcome {
    provider(app)?.begin(app, call).or_else(|refusal| form(app, call, Some(refusal)))
}

pub(crate) fn return_from_provider(app: &App, call: &Call) -> Outcome {
    let provider = provider(app)?;
    let outcome = app.logins.limiter.attempt(call.address, "", || provider.identify(app, call).map(Some));
    let mut response = conclude(app, call, outcome, &oidc::target(call))?;
    session::set_cookie(app, call, &mut response, oidc::COOKIE, "", 0);
    Ok(response)
}
