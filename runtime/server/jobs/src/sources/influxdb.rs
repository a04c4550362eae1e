//! InfluxDB, through InfluxQL, with the measurements and tags that our sinks write.

use std::collections::HashMap;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::Credentials;
use serde::Deserialize;
use serde_json::json;

use super::remote::Remote;
use super::{Fault, Fetched, Raw, Selection, Source};

pub(super) struct InfluxDb {
    remote: Remote,
    database: String,
}

#[derive(Deserialize)]
struct Reply {
    results: Vec<Statement>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Statement {
    error: Option<String>,
    partial: bool,
    series: Vec<Series>,
}

#[derive(Deserialize)]
struct Series {
    tags: HashMap<String, String>,
    values: Vec<(i64, f64)>,
}

impl InfluxDb {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let credentials = match Credentials::read(options, "token")? {
            Credentials::Bearer(token) => Credentials::Token(None, token),
            other => other,
        };
        let database = options.text("bucket")?.map_or_else(|| options.required("database"), Ok)?;
        Ok(Self { remote: Remote::read(options, credentials)?, database })
    }
}

impl Source for InfluxDb {
    fn fetch(&self, selection: &Selection<'_>) -> Result<Fetched, Fault> {
        let step = selection.metric.timestep;
        let times = &selection.times;
        let measurement = json!(selection.metric.name);
        let hosts = selection.host_pattern();
        // Each group has its slot in the middle.
        let shift = step / 2;
        let slots = (times.end - times.start + step - 1) / step;
        let from = times.start - shift;
        let part = selection.part_type().unwrap_or("node|");
        let query = format!(
            r#"SELECT mean("value") FROM {measurement} WHERE time >= {from}s AND time < {}s AND "hostname" =~ /^({hosts})$/
                AND "type" =~ /^({part})$/ AND ("cluster" = $cluster OR "cluster" = '')
                GROUP BY time({step}s, {}s), "hostname", "type-id" fill(none)"#,
            from + slots * step,
            from.rem_euclid(step),
        );
        let parameters = json!({"cluster": selection.cluster}).to_string();
        let fields = [("db", &*self.database), ("q", &query), ("params", &parameters), ("epoch", "s")];
        let mut raw = Raw::new();
        for Statement { error, partial, series } in self.remote.post_form::<Reply>("query", &fields)?.results {
            let cut = partial.then(|| "InfluxDB has cut the answer short; raise its max-row-limit".to_owned());
            error.or(cut).map_or(Ok(()), |reason| Err(Fault::Failed(reason)))?;
            for Series { mut tags, values } in series {
                let id = tags.remove("type-id").filter(|_| selection.part_type().is_some());
                let samples =
                    raw.entry((tags.remove("hostname").unwrap_or_default(), id.unwrap_or_default())).or_default();
                samples.extend(values.into_iter().map(|(time, value)| (time.saturating_add(shift), value)));
            }
        }
        Ok(selection.combine(&raw))
    }
}
