//! Implements the sink `webhook`, which posts each group of events as one JSON object.

use std::time::Duration;

use ccrt_config::{ConfigError, Entries, Located, NonEmpty};
use ccrt_network::{Credentials, HttpUrl, RawBasicAuthConfig, Secret};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::event::{NotifiedEvent, fingerprint, format_time};
use super::group::EventGroup;
use super::grouped_transport::{GroupedTransport, NotificationChannel};
use crate::http_poster::{HttpPoster, JSON_HEADERS, RawHttpPosterConfig};
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::TransportError;

/// A hook that takes longer than this may have acted on an event that is then sent again.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

/// The options of the sink `webhook`, as written in the configuration file. It posts the alerts and events that are
/// addressed to it as JSON.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawWebhookSinkConfig {
    /// The URL to post to.
    url: HttpUrl,
    #[serde(rename = "$flatten_basic_auth")]
    #[schemars(flatten)]
    basic_auth: RawBasicAuthConfig,
    /// A bearer token: a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    bearer_token: NonEmpty<Secret>,
    /// Further headers of each request. A value is a string, {"file": PATH} or {"env": NAME}.
    #[serde(default)]
    headers: Entries<Located<Secret>>,
    #[serde(rename = "$flatten_poster")]
    #[schemars(flatten)]
    poster: RawHttpPosterConfig,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawWebhookSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let mut headers = Vec::new();
        for (name, Located { value, node }) in self.headers.0 {
            let name = HeaderName::try_from(name).map_err(|_| node.key_error("this can't be the name of a header"))?;
            header_value(&name, &value).map_err(|reason| node.key_error(reason))?;
            headers.push((name, value));
        }

        let credentials = Credentials::new(self.basic_auth, self.bearer_token.0)?;
        let mut poster = HttpPoster::new(&self.poster, self.url.0, credentials, JSON_HEADERS, DEFAULT_TIMEOUT)?;
        poster.pauses_after_timeout = true;
        let transport = GroupedTransport::new(WebhookChannel { poster, headers }, self.meta);
        Ok(ConfiguredTransport::for_decoded_messages(transport, DeliveryDefaults::NOTIFICATIONS))
    }
}

struct WebhookChannel {
    poster: HttpPoster,
    headers: Vec<(HeaderName, Secret)>,
}

impl NotificationChannel for WebhookChannel {
    // A body has one name and one status, so groups are never joined.
    const MAX_NOTIFICATIONS: usize = usize::MAX;

    fn notify(&mut self, groups: &[EventGroup]) -> Result<(), TransportError> {
        for group in groups {
            let mut headers = HeaderMap::new();
            for (name, secret) in &self.headers {
                headers.insert(name, header_value(name, secret).map_err(TransportError::outage)?);
            }
            let key = HeaderValue::try_from(fingerprint(group.events())).map_err(TransportError::outage)?;
            headers.insert("idempotency-key", key);
            self.poster.post_with(body_of(group).to_string().into(), headers)?;
        }
        Ok(())
    }
}

fn header_value(name: &HeaderName, secret: &Secret) -> Result<HeaderValue, String> {
    let text = secret.reveal();
    let mut value =
        HeaderValue::from_bytes(text.as_bytes()).map_err(|_| format!("the header {name} has a control character"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// Returns the body of a post. Its first keys describe the group as if it were one event.
fn body_of(group: &EventGroup) -> Value {
    let first = group.first();
    let events = group.events();
    let earliest =
        |time_of: fn(&NotifiedEvent) -> i64| format_time(events.iter().map(time_of).min().unwrap_or_default());
    json!({
        "name": first.name,
        "status": first.status.word(),
        "labels": group.common_labels(),
        "value": group.extreme_value(),
        "time": earliest(|event| event.time),
        "since": earliest(|event| event.since),
        "text": if events.len() == 1 { first.sentence() } else { group.headline() },
        "count": events.len(),
        "alerts": Vec::from_iter(events.iter().map(entry_of)),
    })
}

fn entry_of(event: &NotifiedEvent) -> Value {
    json!({
        "id": fingerprint([event]),
        "labels": event.labels,
        "value": event.value,
        "time": format_time(event.time),
        "since": format_time(event.since),
        "text": event.sentence(),
        "fields": event.other_fields,
    })
}
