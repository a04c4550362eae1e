//! The source `http`, which reports how long an endpoint takes and whether its response passes checks.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

mod body;
mod check;

use std::time::Instant;

use ccrt_guest::http::{self, Request, Response};
use ccrt_settings::{JsonSetting, SettingKeys};

use self::check::ResponseCheck;
use crate::event::{EventWriter, SolanumEvent};
use crate::settings::read_whole_number;
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};

const DEFAULT_TIMEOUT_MS: u32 = 1000;
const MAX_TIMEOUT_MS: u32 = 3_600_000;

const HEALTH_SERVICE: &str = "http url health";

/// The source `http`, which requests one URL, and reports the time taken and the result of its checks.
struct HttpCheckSource {
    request: Request,
    /// The endpoint's name in events, which is its URL by default.
    label: String,
    checks: Vec<ResponseCheck>,
    recorded_fields: Vec<RecordedBodyField>,
}

/// An entry of the configuration key `record-fields`. It names a value in the response's body, which is copied to an
/// attribute of the health event.
struct RecordedBodyField {
    attribute: String,
    /// The keys and indices that lead to the value.
    path: Vec<String>,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let url = keys.required("url")?.text()?.trim();
    let timeout_ms = keys.optional("timeout", |setting| read_whole_number(setting, MAX_TIMEOUT_MS))?;
    let request = Request { timeout_ms: Some(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)), ..Request::get(url) };

    let checks = match keys.get("response-checks") {
        Some(list) => list.items()?.iter().map(ResponseCheck::read).collect::<Result<_, _>>()?,
        None => vec![ResponseCheck::Status { acceptable: vec![200.into()] }],
    };
    let field_entries = keys.entries("record-fields")?;
    let label = keys.optional("label", JsonSetting::scalar_text)?.unwrap_or_else(|| without_login(url));

    let mut recorded_fields = Vec::new();
    for (attribute, path) in field_entries {
        recorded_fields
            .push(RecordedBodyField { attribute: attribute.replace('_', "-"), path: body::read_path(&path)? });
    }
    Ok(Box::new(HttpCheckSource { request, label, checks, recorded_fields }))
}

/// Removes `user:password@` from a URL. The label goes to every sink, and a password must not.
fn without_login(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    match authority.rfind('@') {
        Some(login_end) => format!("{scheme}://{}", &rest[login_end + 1..]),
        None => url.to_owned(),
    }
}

impl SolanumSource for HttpCheckSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let started = Instant::now();
        let response = http::send(&self.request);
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        events.push(SolanumEvent::new("http url time", milliseconds).with_attribute("label", &self.label));

        let health = match response {
            Ok(response) => self.health_event(&response, milliseconds),
            Err(error) => SolanumEvent::health(HEALTH_SERVICE, false)
                .with_description(format!("Error while checking HTTP source: {}", error.message)),
        };
        events.push(health.with_attribute("label", &self.label));
        Ok(())
    }
}

impl HttpCheckSource {
    /// Runs the checks on a response, and returns their result with the recorded fields.
    fn health_event(&self, response: &Response, milliseconds: f64) -> SolanumEvent {
        let needs_data = !self.recorded_fields.is_empty() || self.checks.iter().any(ResponseCheck::needs_data);
        let data = if needs_data { body::parse(response) } else { None };

        let verdicts: Vec<_> = self.checks.iter().map(|check| check.apply(response, data.as_ref())).collect();
        let all_passed = verdicts.iter().all(|verdict| verdict.passed);
        let lines: Vec<_> = verdicts.into_iter().map(|verdict| verdict.explanation).collect();
        let description = format!("Checked {} in {milliseconds:.1} ms:\n{}", self.label, lines.join("\n"));
        let mut event = SolanumEvent::health(HEALTH_SERVICE, all_passed).with_description(description);

        let Some(data) = data else { return event };
        for field in &self.recorded_fields {
            let value = body::look_up(&data, &field.path);
            // The event's own state wins over a recorded field of that name.
            if field.attribute != "state" && !value.is_null() {
                event = event.with_attribute(&field.attribute, &format!("{:.1000}", body::to_text(value)));
            }
        }
        event
    }
}
