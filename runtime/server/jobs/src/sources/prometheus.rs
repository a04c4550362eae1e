//! Prometheus, or anything with its API for queries.

use std::collections::HashMap;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::Credentials;
use serde::Deserialize;

use super::remote::Remote;
use super::{Fault, Fetched, Raw, Selection, Source};

/// Prometheus refuses more than 11,000.
const STEPS_PER_QUERY: i64 = 10_000;

/// In a template, the regular expression for the job's hosts.
const HOSTS: &str = "{{.Nodes}}";

pub(super) struct Prometheus {
    remote: Remote,
    host_label: String,
    /// What that label has after the host's name, such as a domain and a port.
    suffix: String,
    /// PromQL, by metric.
    templates: HashMap<String, String>,
}

#[derive(Deserialize)]
struct Reply {
    data: Matrix,
}

#[derive(Deserialize)]
struct Matrix {
    result: Vec<Series>,
}

#[derive(Deserialize)]
struct Series {
    metric: HashMap<String, String>,
    values: Vec<(f64, String)>,
}

/// As a label or a metric's name.
fn name(text: &str) -> String {
    text.replace(|c: char| !c.is_ascii_alphanumeric() && c != ':', "_")
}

/// JSON's strings are PromQL's too.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Prometheus {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let template = |(metric, query): &(String, ConfigNode)| Ok((metric.clone(), query.get()?));
        let credentials = Credentials::read(options, "token")?;
        Ok(Self {
            remote: Remote::read(options, credentials)?,
            host_label: name(&options.text("host-label")?.unwrap_or("hostname".into())),
            suffix: options.or_default("suffix")?,
            templates: options
                .section("query-templates")
                .entries()?
                .iter()
                .map(template)
                .collect::<Result<_, ConfigError>>()?,
        })
    }

    /// By default, the labels that our sinks for Prometheus give.
    fn query(&self, selection: &Selection<'_>) -> String {
        let suffix = if self.suffix.is_empty() { String::new() } else { format!(r"\Q{}\E", self.suffix) };
        let hosts = quoted(&format!("({}){suffix}", selection.host_pattern()));
        if let Some(template) = self.templates.get(&selection.metric.name) {
            return template.replace(HOSTS, hosts.trim_matches('"'));
        }
        let metric = name(&selection.metric.name);
        let label = &self.host_label;
        let step = selection.metric.timestep;
        let cluster = quoted(&format!(r"\Q{}\E|", selection.cluster));
        let part = selection.part_type().unwrap_or("node|");
        // A plain selector would repeat the last value for five minutes.
        format!(
            "avg_over_time({metric}{{{label}=~{hosts},cluster=~{cluster},type=~\"{part}\"}}[{}ms])",
            step * 1000 - 1
        )
    }
}

impl Source for Prometheus {
    fn fetch(&self, selection: &Selection<'_>) -> Result<Fetched, Fault> {
        let query = self.query(selection);
        let step = selection.metric.timestep;
        let times = &selection.times;
        let mut raw = Raw::new();
        // A window ends at its query's time, and should have its slot in the middle.
        let shift = (step - 1) / 2;
        for start in times.clone().step_by((step * STEPS_PER_QUERY) as usize) {
            let end = (times.end - 1).min(start + step * (STEPS_PER_QUERY - 1));
            let [start, end, step] = [start + shift, end + shift, step].map(|number| number.to_string());
            let fields = [("query", &*query), ("start", &start), ("end", &end), ("step", &step)];
            for Series { metric: labels, values } in
                self.remote.post_form::<Reply>("api/v1/query_range", &fields)?.data.result
            {
                let host = [&*self.host_label, "exported_instance", "instance"]
                    .into_iter()
                    .find_map(|label| labels.get(label));
                let host = host.map_or("", |host| host.strip_suffix(&self.suffix).unwrap_or(host));
                let id = selection.part_type().and_then(|part| labels.get("type_id").or(labels.get(part)));
                let samples =
                    values.iter().filter_map(|(time, value)| Some((*time as i64 - shift, value.parse().ok()?)));
                let finite = samples.filter(|(_, value): &(i64, f64)| value.is_finite());
                raw.entry((host.into(), id.cloned().unwrap_or_default())).or_default().extend(finite);
            }
        }
        Ok(selection.combine(&raw))
    }
}
