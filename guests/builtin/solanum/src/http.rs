//! The source `http`: how long an endpoint takes, and whether its response passes checks.

mod body;

use std::time::Instant;

use ccrt_guest::Problem;
use ccrt_guest::http::{self, Request, Response};
use ccrt_settings::{Keys, Setting};
use regex_lite::Regex;
use serde_json::Value;

use crate::event::{Event, Events};
use crate::words::{pattern, up_to};
use crate::{Configured, Outcome, Source};

const MAX_TIMEOUT_MS: u32 = 3_600_000;

struct Http {
    request: Request,
    label: String,
    checks: Vec<Check>,
    record_fields: Vec<(String, Vec<String>)>,
}

enum Check {
    Status(Vec<Value>),
    Pattern(Regex),
    Data(Vec<String>, Vec<Value>),
}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    let url = keys.required("url")?.text()?.trim();
    let timeout_ms = keys.optional("timeout", up_to(MAX_TIMEOUT_MS))?.or(Some(1000));
    let checks = keys.optional("response-checks", |list| list.items()?.iter().map(Check::read).collect())?;
    let fields = keys.optional("record-fields", Setting::entries)?.unwrap_or_default();
    Ok(Box::new(Http {
        request: Request { timeout_ms, ..Request::get(url) },
        label: keys.optional("label", Setting::scalar)?.unwrap_or_else(|| without_login(url)),
        checks: checks.unwrap_or_else(|| vec![Check::Status(vec![200.into()])]),
        record_fields: fields
            .iter()
            .map(|(key, path)| Ok((key.replace('_', "-"), read_path(path)?)))
            .collect::<Result<_, _>>()?,
    }))
}

/// A label goes to every sink, and a password must not.
fn without_login(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let login = rest.split(['/', '?', '#']).next().and_then(|authority| authority.rfind('@'));
    format!("{scheme}://{}", &rest[login.map_or(0, |at| at + 1)..])
}

fn read_path(setting: &Setting<'_>) -> Result<Vec<String>, Problem> {
    if setting.json().is_array() {
        setting.items()?.iter().map(Setting::scalar).collect()
    } else {
        Ok(vec![setting.scalar()?])
    }
}

impl Check {
    fn read(setting: &Setting<'_>) -> Result<Self, Problem> {
        let mut keys = setting.keys()?;
        let acceptable = |keys: &mut Keys<'_>| {
            let values: Vec<_> =
                keys.get("value").into_iter().chain(keys.items("values")?).map(|value| value.json().clone()).collect();
            if values.is_empty() {
                Err(setting.problem("the key \"value\" or \"values\" is missing"))
            } else {
                Ok(values)
            }
        };
        let check =
            match keys.required("type")?.choose("check", &["status", "pattern", "data"].map(|kind| (kind, kind)))? {
                "status" => {
                    let as_number = |status: &Value| {
                        body::text(status)
                            .parse::<u16>()
                            .map(Value::from)
                            .map_err(|_| setting.problem("a status is a number"))
                    };
                    Self::Status(acceptable(&mut keys)?.iter().map(as_number).collect::<Result<_, _>>()?)
                }
                "pattern" => Self::Pattern(pattern(&keys.required("pattern")?)?),
                _ => Self::Data(read_path(&keys.required("key")?)?, acceptable(&mut keys)?),
            };
        keys.finish();
        Ok(check)
    }

    /// Whether the response passes, and a line that says so.
    fn apply(&self, response: &Response, data: Option<&Value>) -> (bool, String) {
        let among = |what: String, found: &Value, acceptable: &[Value]| match acceptable
            .iter()
            .any(|value| body::same(found, value))
        {
            true => (true, format!("{what} {found}")),
            false => (
                false,
                format!(
                    "{what} {:.200} is not in {}",
                    found.to_string(),
                    acceptable.iter().map(body::text).collect::<Vec<_>>().join("/")
                ),
            ),
        };
        match (self, data) {
            (Self::Status(acceptable), _) => among("status".into(), &response.status.into(), acceptable),
            (Self::Pattern(pattern), _) if pattern.is_match(&String::from_utf8_lossy(&response.body)) => {
                (true, format!("body matches {pattern}"))
            }
            (Self::Pattern(pattern), _) => (false, format!("body does not match {pattern}")),
            (Self::Data(path, acceptable), Some(data)) => {
                among(format!("{}:", path.join(".")), body::look_up(data, path), acceptable)
            }
            (Self::Data(..), None) => (false, "the body is neither JSON nor EDN".into()),
        }
    }
}

impl Source for Http {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let began = Instant::now();
        let response = http::send(&self.request);
        let milliseconds = began.elapsed().as_secs_f64() * 1e3;
        events.push(Event::new("http url time", milliseconds).with("label", &self.label));
        let health = match response {
            Ok(response) => {
                let needs_data =
                    !self.record_fields.is_empty() || self.checks.iter().any(|check| matches!(check, Check::Data(..)));
                let data = needs_data.then(|| body::parse(&response)).flatten();
                let (passed, lines): (Vec<bool>, Vec<String>) =
                    self.checks.iter().map(|check| check.apply(&response, data.as_ref())).unzip();
                let description = format!("Checked {} in {milliseconds:.1} ms:\n{}", self.label, lines.join("\n"));
                // The event's own state wins over a recorded field of that name.
                let recorded = self.record_fields.iter().filter(|field| field.0 != "state");
                let found = recorded.filter_map(|(key, path)| {
                    Some((key, body::look_up(data.as_ref()?, path))).filter(|field| !field.1.is_null())
                });
                let health = Event::health("http url health", !passed.contains(&false)).describe(description);
                found.fold(health, |health, (key, value)| health.with(key, &format!("{:.1000}", body::text(value))))
            }
            Err(error) => Event::health("http url health", false)
                .describe(format!("Error while checking HTTP source: {}", error.message)),
        };
        events.push(health.with("label", &self.label));
        Ok(())
    }
}
