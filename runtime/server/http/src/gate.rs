//! Finds out who calls, and whether they may use the route.

use std::sync::Arc;

use ccrt_accounts::{Principal, Role};
use hyper::StatusCode;

use crate::app::App;
use crate::call::{Call, Outcome, Refusal};
use crate::login::session;

/// Who may use a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoutePolicy {
    /// A token with `api` alone or with `admin`, from an allowed address.
    Operators,
    /// The same from any address, since nodes report on themselves.
    Reporters,
    /// A token with `api`, unless its only other role is `support`. It doesn't expire by `max-age`.
    Writers,
    /// A token with `api`.
    Scripts,
    /// A session or a token, with any role but `anonymous`.
    Members,
    /// The same, for pages. Anyone else is sent to log in.
    Browsers,
    /// Logins, and the pages' own files.
    Anyone,
}

impl RoutePolicy {
    fn admits(self, viewer: &Principal) -> Result<(), &'static str> {
        use Role::{Admin, Api, Manager, Support, User};
        let has_api_with = |roles| viewer.is_machine() || viewer.has_any(&[Api]) && viewer.has_any(roles);
        let (holds, need) = match self {
            Self::Operators | Self::Reporters => (has_api_with(&[Admin]), "the role api, alone or with admin"),
            Self::Writers => {
                (has_api_with(&[Admin, Manager, User]), "the role api, alone or with admin, manager or user")
            }
            Self::Scripts => (has_api_with(&[Admin, Support, Manager, User]), "the role api"),
            Self::Anyone => return Ok(()),
            Self::Members | Self::Browsers => (viewer.has_any(&[Admin, Support, Manager, User, Api]), "a role"),
        };
        holds.then_some(()).ok_or(need)
    }
}

fn unauthorized(reason: impl ToString) -> Refusal {
    Refusal(StatusCode::UNAUTHORIZED, reason.to_string())
}

impl App {
    /// Sets the call's viewer.
    pub(crate) async fn admit(self: &Arc<Self>, call: &mut Call, audience: RoutePolicy) -> Outcome<()> {
        let allowed = self.options.allowed_addresses.as_ref().filter(|_| audience == RoutePolicy::Operators);
        if allowed.is_some_and(|networks| {
            !networks.iter().any(|network| call.address.is_some_and(|own| network.contains(&own)))
        }) {
            return Err(unauthorized("your address isn't in \"api-allowed-ips\""));
        }
        // A proxy's basic authentication uses that header too.
        let header = [call.header("x-auth-token"), call.header("authorization")]
            .into_iter()
            .find(|header| !header.is_empty() && !header.starts_with("Basic "));
        let takes_sessions = [RoutePolicy::Members, RoutePolicy::Browsers].contains(&audience);
        match (header, takes_sessions.then(|| session::digest(call)).flatten()) {
            _ if audience == RoutePolicy::Anyone => {}
            (Some(header), _) => call.viewer = self.bearer(ccrt_auth::bearer_token(header), audience).await?,
            (None, Some(digest)) => {
                let found = self.blocking(audience, move |app| Ok(app.accounts.session(&digest)?)).await?;
                let found = found.map(|owner| (owner.principal, owner.has_account));
                (call.viewer, call.has_account) =
                    found.ok_or_else(|| unauthorized("the session has ended; log in anew"))?;
                call.has_session = true;
            }
            (None, None) => return Err(unauthorized("send a JWT as \"Authorization: Bearer TOKEN\"")),
        }
        audience.admits(&call.viewer).map_err(|need| unauthorized(format!("this needs {need}")))
    }

    async fn bearer(self: &Arc<Self>, token: &str, audience: RoutePolicy) -> Outcome<Principal> {
        let options = &self.options.tokens;
        let max_age = options.max_age.filter(|_| audience != RoutePolicy::Writers);
        let mut viewer =
            Principal::from(self.verifier.verify(token, &self.keys.public, max_age).map_err(unauthorized)?.user());
        if !options.validates_user && !viewer.has_any(&[Role::Manager]) {
            return Ok(viewer);
        }
        self.blocking(audience, move |app| match app.accounts.user(&viewer, &viewer.name)? {
            stored if app.options.tokens.validates_user => {
                stored.map(Principal::from).ok_or_else(|| unauthorized("the token's user is unknown"))
            }
            stored => {
                viewer.projects.extend(stored.into_iter().flat_map(|user| user.projects));
                Ok(viewer)
            }
        })
        .await
    }
}
