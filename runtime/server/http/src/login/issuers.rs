//! Logins with a JWT: in a header or a link, or in the cookie of a trusted issuer.

use base64::prelude::{BASE64_STANDARD, Engine};
use ccrt_accounts::{LoginSession, Principal, User, UserSource};
use ccrt_auth::{PublicKey, bearer_token};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::Response;
use hyper::header::SET_COOKIE;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::session::cookie;
use super::{Entry, Upkeep, denied};
use crate::app::App;
use crate::call::{Call, Outcome};
use crate::tokens::Statement;
use crate::variable;

const SHARED_KEY: &str = "CROSS_LOGIN_JWT_HS512_KEY";
const ISSUERS_KEY: &str = "CROSS_LOGIN_JWT_PUBLIC_KEY";

pub(super) struct Issuers {
    shared_key: Option<DecodingKey>,
    trusted: Option<Trusted>,
    upkeep: Upkeep,
}

struct Trusted {
    cookie: String,
    issuer: String,
    key: PublicKey,
}

impl Issuers {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let shared = variable(SHARED_KEY).map(|key| BASE64_STANDARD.decode(key)).transpose();
        let key = variable(ISSUERS_KEY)
            .map(|key| key.parse())
            .transpose()
            .map_err(|error| ConfigError::new(format!("{ISSUERS_KEY}: {error}")))?;
        let trusted = match (options.text("cookie-name")?, options.text("trusted-issuer")?, key) {
            (Some(cookie), Some(issuer), Some(key)) => Some(Trusted { cookie, issuer, key }),
            (None, None, _) => None,
            _ => {
                let needs = format!("logins by cookie need \"cookie-name\", \"trusted-issuer\" and {ISSUERS_KEY}");
                options.node().warn(options.node().key_problem(needs));
                None
            }
        };
        let shared = shared.map_err(|_| ConfigError::new(format!("{SHARED_KEY} isn't base64")))?;
        Ok(Self {
            shared_key: shared.as_deref().map(DecodingKey::from_secret),
            trusted,
            upkeep: Upkeep::read(options)?,
        })
    }

    pub(super) fn identify(&self, app: &App, call: &Call) -> Outcome<Option<Entry>> {
        let link = call.field("login-token");
        // A proxy's basic authentication uses that header too.
        let token = [bearer_token(call.header("authorization")), &link].into_iter().find(|token| token.contains('.'));
        let offered = self.trusted.as_ref().and_then(|trusted| Some((trusted, cookie(call, &trusted.cookie)?)));
        let (statement, ends) = match (token, offered) {
            (Some(token), _) => self.check_token(app, token)?,
            (None, Some((trusted, token))) => {
                let statement: Statement = ccrt_auth::decode(token, &trusted.key, &["sub", "iss"]).map_err(denied)?;
                (
                    Some(statement)
                        .filter(|statement| statement.iss == trusted.issuer)
                        .ok_or_else(|| denied("the token's issuer isn't trusted"))?,
                    None,
                )
            }
            (None, None) => return Ok(None),
        };
        let user = User { source: UserSource::Token, ..statement.user() };
        let accounts = &app.accounts;
        let session = match accounts.user(&Principal::service(), &user.username)? {
            _ if user.username.is_empty() => return Err(denied("the token names no user")),
            Some(stored) if app.options.tokens.validates_user => LoginSession::Stored(stored.username),
            None if app.options.tokens.validates_user => return Err(denied("the token's user is unknown")),
            _ => self.upkeep.enter(accounts, user)?,
        };
        // An account's session could make a token that outlasts this one.
        let session = match (session, ends) {
            (LoginSession::Stored(name), Some(_)) => {
                let stored = accounts.user(&Principal::service(), &name)?;
                LoginSession::Vouched(stored.ok_or_else(|| denied("the token's user is unknown"))?.into())
            }
            (session, _) => session,
        };
        Ok(Some(Entry { session, ends }))
    }

    /// A portal's token is only for the way in. One of our own also ends the session.
    fn check_token(&self, app: &App, token: &str) -> Outcome<(Statement, Option<i64>)> {
        let algorithm = jsonwebtoken::decode_header(token).map_err(|_| denied("this isn't a JWT"))?.alg;
        let Some(key) = self.shared_key.as_ref().filter(|_| [Algorithm::HS256, Algorithm::HS512].contains(&algorithm))
        else {
            let statement: Statement = ccrt_auth::decode(token, &app.keys.public, &["sub"]).map_err(denied)?;
            let max_age = app.options.tokens.max_age;
            let end = statement.end(max_age);
            return if statement.has_expired(max_age) {
                Err(denied(ccrt_auth::AuthError::Expired))
            } else {
                Ok((statement, end))
            };
        };
        let mut validation = Validation::new(algorithm);
        validation.set_required_spec_claims(&["sub"]);
        validation.leeway = 0;
        validation.validate_nbf = true;
        validation.validate_aud = false;
        let decoded = jsonwebtoken::decode(token, key, &validation)
            .map_err(|error| denied(format!("the token isn't valid: {error}")))?;
        Ok((decoded.claims, None))
    }

    /// The issuer's cookie is for one login. Otherwise nobody could log out.
    pub(super) fn forget_cookie(&self, call: &Call, response: &mut Response) {
        let name = self.trusted.as_ref().map(|trusted| &trusted.cookie).filter(|name| cookie(call, name).is_some());
        if let Some(header) = name.and_then(|name| format!("{name}=; Path=/; Max-Age=0; HttpOnly").parse().ok()) {
            response.headers_mut().append(SET_COOKIE, header);
        }
    }
}
