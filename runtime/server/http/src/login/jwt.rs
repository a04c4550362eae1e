//! Logins with a JSON Web Token, which comes in a header, in a link or in a trusted issuer's cookie.
//!
//! Besides this server, two parties may sign such a token. A *portal* is a website that shares a secret with the
//! server. The *trusted issuer* is a service whose public key the server knows.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ccrt_accounts::{Accounts, LoginSession, Principal, User, UserSource};
use ccrt_auth::{AuthError, ClaimSet, PublicKey, bearer_token, token_validation};
use ccrt_config::{ConfigError, ConfigNode, DurationOrDefault, NonEmpty};
use ccrt_network::Response;
use hyper::header::SET_COOKIE;
use jsonwebtoken::{Algorithm, DecodingKey};
use schemars::JsonSchema;
use serde::Deserialize;

use super::outcome::{LoginError, VerifiedLogin};
use super::user_sync::RawUserSyncConfig;
use crate::cookies::find_cookie;
use crate::environment::environment_variable;
use crate::request::RequestContext;
use crate::tokens::{TokenRules, UserClaims};

/// The environment variable with the secret, in base64, that a portal signs its tokens with.
const PORTAL_KEY_VARIABLE: &str = "CROSS_LOGIN_JWT_HS512_KEY";

/// The environment variable with the trusted issuer's public key.
const ISSUER_KEY_VARIABLE: &str = "CROSS_LOGIN_JWT_PUBLIC_KEY";

/// Older spellings of the keys of `auth.jwts`, each with the usual one.
const ALIASES: [(&str, &str); 5] = [
    ("cookieName", "cookie-name"),
    ("validateUser", "validate-user"),
    ("forceJWTValidationViaDatabase", "validate-user"),
    ("trustedIssuer", "trusted-issuer"),
    ("trustedExternalIssuer", "trusted-issuer"),
];

/// The options for JSON Web Tokens, both in the APIs and in logins, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct RawJwtSectionConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The cookie in which the trusted issuer leaves a token for a login. The login removes the cookie.
    #[serde(default)]
    cookie_name: NonEmpty<String>,
    /// The claim `iss` that the cookie's token must have. The issuer's key is in CROSS_LOGIN_JWT_PUBLIC_KEY.
    #[serde(default)]
    trusted_issuer: NonEmpty<String>,
    #[serde(rename = "$flatten_user_sync")]
    #[schemars(flatten)]
    user_sync: RawUserSyncConfig,
    /// The lifetime of new tokens, and of tokens without `exp` except for `/api/write`. The default is for ever.
    #[serde(default)]
    max_age: DurationOrDefault,
    /// If true, a token's user must be in the database, and has the roles that are stored there. The default is false.
    #[serde(default)]
    validate_user: bool,
}

impl RawJwtSectionConfig {
    /// Reads the section `auth.jwts`, in which keys may have their older spellings.
    pub(crate) fn read(section: &ConfigNode) -> Result<Self, ConfigError> {
        section.with_aliases(&ALIASES)?.deserialize()
    }

    pub(crate) fn token_rules(&self) -> TokenRules {
        let max_age = self.max_age.or(Duration::ZERO);
        TokenRules { max_age: if max_age.is_zero() { None } else { Some(max_age) }, validates_user: self.validate_user }
    }
}

/// Logs users in with a token from this server, from a portal or from the trusted issuer.
pub(crate) struct JwtLogin {
    /// The secret that is shared with a portal. With `None`, no token with a symmetric signature is accepted.
    portal_key: Option<DecodingKey>,
    /// The issuer whose cookie logs a user in. `None` means that logins by cookie aren't configured.
    trusted_issuer: Option<TrustedIssuer>,
    user_sync: RawUserSyncConfig,
}

/// The settings for accepting logins from another service, which leaves a signed token in a cookie.
struct TrustedIssuer {
    cookie_name: String,
    /// The value of the claim `iss` in the issuer's tokens.
    name: String,
    key: PublicKey,
}

/// A token that a user has offered to log in, once its signature and expiry are checked. A session is made from it.
struct AcceptedLoginToken {
    claims: UserClaims,
    /// The time, in seconds since 1970, that the session must not outlast. `None` means the usual lifetime.
    valid_until: Option<i64>,
}

impl JwtLogin {
    /// Checks the options, and reads the portal's and the trusted issuer's keys from the environment.
    pub(crate) fn new(raw_config: RawJwtSectionConfig) -> Result<Self, ConfigError> {
        let issuer_key = match environment_variable(ISSUER_KEY_VARIABLE) {
            Some(text) => {
                Some(text.parse().map_err(|error| ConfigError::new(format!("{ISSUER_KEY_VARIABLE}: {error}")))?)
            }
            None => None,
        };
        let trusted_issuer = match (raw_config.cookie_name.0, raw_config.trusted_issuer.0, issuer_key) {
            (Some(cookie_name), Some(name), Some(key)) => Some(TrustedIssuer { cookie_name, name, key }),
            (None, None, _) => None,
            _ => {
                let message =
                    format!("logins by cookie need \"cookie-name\", \"trusted-issuer\" and {ISSUER_KEY_VARIABLE}");
                raw_config.node.warn(raw_config.node.key_error(message));
                None
            }
        };

        let portal_key = match environment_variable(PORTAL_KEY_VARIABLE).map(|text| BASE64_STANDARD.decode(text)) {
            Some(Ok(secret)) => Some(DecodingKey::from_secret(&secret)),
            Some(Err(_)) => return Err(ConfigError::new(format!("{PORTAL_KEY_VARIABLE} isn't base64"))),
            None => None,
        };
        Ok(Self { portal_key, trusted_issuer, user_sync: raw_config.user_sync })
    }

    /// Checks the token that `request` offers. `None` means that it offers none.
    pub(crate) fn log_in(
        &self,
        accounts: &Accounts,
        server_key: &PublicKey,
        rules: &TokenRules,
        request: &RequestContext,
    ) -> Result<Option<VerifiedLogin>, LoginError> {
        let link_token = request.form_field("login-token");
        // A proxy's basic authentication uses `Authorization` too, but its value has no dot.
        let candidates = [bearer_token(request.header("authorization")), &link_token];
        let token = if let Some(token) = candidates.into_iter().find(|token| token.contains('.')) {
            self.check_token(token, server_key, rules)?
        } else if let Some(issuer) = &self.trusted_issuer
            && let Some(token) = find_cookie(&request.headers, &issuer.cookie_name)
        {
            issuer.check_token(token)?
        } else {
            return Ok(None);
        };

        let session = self.session_for(accounts, rules, &token)?;
        Ok(Some(VerifiedLogin { session, valid_until: token.valid_until }))
    }

    /// Checks a token from a portal or from this server. Only the server's own token limits the session's lifetime.
    fn check_token(
        &self,
        token: &str,
        server_key: &PublicKey,
        rules: &TokenRules,
    ) -> Result<AcceptedLoginToken, LoginError> {
        let algorithm = jsonwebtoken::decode_header(token).map_err(|_| LoginError::denied("this isn't a JWT"))?.alg;
        if matches!(algorithm, Algorithm::HS256 | Algorithm::HS512)
            && let Some(portal_key) = &self.portal_key
        {
            let decoded = jsonwebtoken::decode(token, portal_key, &token_validation(algorithm, UserClaims::REQUIRED))
                .map_err(|error| LoginError::denied(format!("the token isn't valid: {error}")))?;
            return Ok(AcceptedLoginToken { claims: decoded.claims, valid_until: None });
        }

        let claims: UserClaims =
            ccrt_auth::decode(token, server_key, UserClaims::REQUIRED).map_err(LoginError::denied)?;
        if claims.has_expired(rules.max_age) {
            return Err(LoginError::denied(AuthError::Expired));
        }
        Ok(AcceptedLoginToken { valid_until: claims.valid_until(rules.max_age), claims })
    }

    /// Returns the kind of session that the token's user gets.
    fn session_for(
        &self,
        accounts: &Accounts,
        rules: &TokenRules,
        token: &AcceptedLoginToken,
    ) -> Result<LoginSession, LoginError> {
        let user = User { source: UserSource::Token, ..token.claims.user() };
        if user.username.is_empty() {
            return Err(LoginError::denied("the token names no user"));
        }
        let session = if rules.validates_user {
            LoginSession::Stored(require_stored_user(accounts, &user.username)?.username)
        } else {
            self.user_sync.record_vouched_user(accounts, user)?
        };

        // A stored user's session could issue a token that outlasts this one.
        if token.valid_until.is_some()
            && let LoginSession::Stored(username) = &session
        {
            return Ok(LoginSession::Vouched(require_stored_user(accounts, username)?.into()));
        }
        Ok(session)
    }

    /// Makes the browser drop the issuer's cookie, which is for one login only. Otherwise nobody could log out.
    pub(crate) fn remove_issuer_cookie(&self, request: &RequestContext, response: &mut Response) {
        if let Some(TrustedIssuer { cookie_name, .. }) = &self.trusted_issuer
            && find_cookie(&request.headers, cookie_name).is_some()
            && let Ok(header) = format!("{cookie_name}=; Path=/; Max-Age=0; HttpOnly").parse()
        {
            response.headers_mut().append(SET_COOKIE, header);
        }
    }
}

impl TrustedIssuer {
    fn check_token(&self, token: &str) -> Result<AcceptedLoginToken, LoginError> {
        let claims: UserClaims = ccrt_auth::decode(token, &self.key, &["sub", "iss"]).map_err(LoginError::denied)?;
        if claims.iss != self.name {
            return Err(LoginError::denied("the token's issuer isn't trusted"));
        }
        Ok(AcceptedLoginToken { claims, valid_until: None })
    }
}

fn require_stored_user(accounts: &Accounts, username: &str) -> Result<User, LoginError> {
    accounts.user(&Principal::service(), username)?.ok_or_else(|| LoginError::denied("the token's user is unknown"))
}
