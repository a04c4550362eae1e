//! The ways in which an HTTP client logs in.

use ccrt_config::{ConfigError, ConfigNode, NonEmpty};
use reqwest::RequestBuilder;
use reqwest::header::{AUTHORIZATION, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::secret::Secret;

/// The user name and password for HTTP's basic authentication, as written in the configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawBasicAuthConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The user name for basic authentication. It needs `password`.
    #[serde(default)]
    username: NonEmpty<String>,
    /// The password for basic authentication: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    password: NonEmpty<Secret>,
}

/// The content of the `Authorization` header with which a client proves who it is.
#[derive(Clone, Debug, Default)]
pub enum Credentials {
    /// The client sends no such header.
    #[default]
    None,
    /// Basic authentication with a user name and a password.
    Basic(String, Secret),
    /// The form `Bearer TOKEN`.
    Bearer(Secret),
    /// InfluxDB's form `Token TOKEN`, or with a user name `Token USER:PASSWORD`.
    Token(Option<String>, Secret),
}

impl Credentials {
    /// Chooses basic authentication if `raw_config` has a login, and otherwise `bearer_token` if there is one.
    pub fn new(raw_config: RawBasicAuthConfig, bearer_token: Option<Secret>) -> Result<Self, ConfigError> {
        match (raw_config.username.0, raw_config.password.0, bearer_token) {
            (Some(user), Some(password), _) => Ok(Self::Basic(user, password)),
            (None, None, Some(token)) => Ok(Self::Bearer(token)),
            (None, None, None) => Ok(Self::None),
            _ => Err(raw_config.node.key_error(r#"basic authentication needs both "username" and "password""#)),
        }
    }

    /// Adds the `Authorization` header to a request.
    pub fn apply(&self, request: RequestBuilder) -> RequestBuilder {
        match self {
            Self::None => request,
            Self::Basic(user, password) => request.basic_auth(user, Some(password.reveal())),
            Self::Bearer(token) => request.bearer_auth(token.reveal()),
            Self::Token(Some(user), password) => {
                with_authorization(request, format!("Token {user}:{}", password.reveal()))
            }
            Self::Token(None, token) => with_authorization(request, format!("Token {}", token.reveal())),
        }
    }
}

/// Adds an `Authorization` header that is marked as sensitive, so that no debug output shows it.
fn with_authorization(request: RequestBuilder, text: String) -> RequestBuilder {
    match HeaderValue::from_bytes(text.as_bytes()) {
        Ok(mut value) => {
            value.set_sensitive(true);
            request.header(AUTHORIZATION, value)
        }
        // The request then fails, with an error that doesn't show the text.
        Err(_) => request.header(AUTHORIZATION, text),
    }
}
