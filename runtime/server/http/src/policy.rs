//! The rules for who may use a route.

use ccrt_accounts::{Principal, Role};
use ccrt_network::HttpError;

/// The rule for which callers may use a route. A handler may demand more, such as the role `admin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoutePolicy {
    /// A token with the role `api`, alone or with `admin`, from an address in the configuration key `api-allowed-ips`.
    OperatorApi,
    /// A token with the role `api`, alone or with `admin`, from any address, since nodes report on themselves.
    NodeReports,
    /// A token with the role `api`, unless its only other role is `support`.
    ///
    /// The configuration key `max-age` doesn't make the token expire here.
    MetricWrites,
    /// A token with the role `api`.
    UserApi,
    /// A session or a token, with any role but `anonymous`.
    Authenticated,
    /// The same callers as for `Authenticated`. Errors are shown as pages, and an unknown caller is sent to log in.
    WebPage,
    /// Anyone. This is for the logins and for the pages' static files.
    Public,
}

impl RoutePolicy {
    /// Returns true if a session's cookie can take the place of a token.
    pub(crate) fn accepts_sessions(self) -> bool {
        matches!(self, Self::Authenticated | Self::WebPage)
    }

    /// Returns a 401 unless `principal` has the roles that this policy demands.
    pub(crate) fn check_roles(self, principal: &Principal) -> Result<(), HttpError> {
        use Role::{Admin, Api, Manager, Support, User};

        let (is_allowed, requirement) = match self {
            Self::Public => return Ok(()),
            Self::OperatorApi | Self::NodeReports => {
                (has_api_alone_or_with(principal, &[Admin]), "the role api, alone or with admin")
            }
            Self::MetricWrites => (
                has_api_alone_or_with(principal, &[Admin, Manager, User]),
                "the role api, alone or with admin, manager or user",
            ),
            Self::UserApi => (has_api_alone_or_with(principal, &[Admin, Support, Manager, User]), "the role api"),
            Self::Authenticated | Self::WebPage => (principal.has_any(&[Admin, Support, Manager, User, Api]), "a role"),
        };
        if !is_allowed {
            return Err(HttpError::unauthorized(format!("this needs {requirement}")));
        }
        Ok(())
    }
}

fn has_api_alone_or_with(principal: &Principal, other_roles: &[Role]) -> bool {
    principal.is_machine() || (principal.has_any(&[Role::Api]) && principal.has_any(other_roles))
}
