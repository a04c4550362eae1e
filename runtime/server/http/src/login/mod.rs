//! The ways in which a user can prove who they are, besides a local password. The routes are in `handlers::login`.

mod jwt;
mod ldap;
mod limiter;
mod oidc;
mod outcome;
mod user_sync;

use std::time::Duration;

pub(crate) use self::jwt::{JwtLogin, RawJwtSectionConfig};
pub(crate) use self::ldap::{LdapDirectory, RawLdapConfig};
pub(crate) use self::limiter::{FAILURE_WINDOW, LoginLimiter};
pub(crate) use self::oidc::{OIDC_COOKIE, OidcProvider, RawOidcConfig, oidc_login_target};
pub(crate) use self::outcome::{LoginError, VerifiedLogin};

/// The configured ways to log in, with the limits that all of them share.
pub(crate) struct LoginMethods {
    /// The LDAP directory, if the configuration has the section `auth.ldap`.
    pub(crate) ldap: Option<LdapDirectory>,
    /// The OpenID Connect provider, if the configuration has the section `auth.oidc`.
    pub(crate) oidc: Option<OidcProvider>,
    pub(crate) jwt: JwtLogin,
    /// The lifetime of a session. Zero means for as long as browsers keep a cookie.
    pub(crate) session_max_age: Duration,
    pub(crate) limiter: LoginLimiter,
}
