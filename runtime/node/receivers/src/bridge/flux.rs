//! The receiver `flux`: periodic queries to InfluxDB, which answers in annotated CSV.

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{Credentials, excerpt};
use csv::StringRecord;
use jiff::Timestamp;
use reqwest::RequestBuilder;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::json;

use super::mapping::Metric;
use super::queries::{self, Language, Steps};
use crate::Source;
use crate::samples::{Samples, from_milliseconds};

pub(super) struct Flux;

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let mut upstream = queries::read_upstream(options, "api/v2/query")?;
    if let Some(organization) = options.optional::<String>("organization")? {
        upstream.url.query_pairs_mut().append_pair("org", &organization);
    }
    upstream.credentials = match upstream.credentials {
        Credentials::Bearer(token) => Credentials::Token(None, token),
        Credentials::Basic(user, password) => Credentials::Token(Some(user), password),
        other => other,
    };
    queries::configure::<Flux>(options, upstream)
}

impl Language for Flux {
    const HOSTNAME_LABEL: &str = "host";
    const MAX_STEPS: i64 = 1;

    fn ask(request: RequestBuilder, query: &str, steps: Steps) -> RequestBuilder {
        let dialect = json!({"annotations": ["datatype", "group", "default"], "dateTimeFormat": "RFC3339Nano"});
        let body = json!({"type": "flux", "query": at_step(query, steps), "dialect": dialect});
        request.header(CONTENT_TYPE, "application/json").header(ACCEPT, "application/csv").body(body.to_string())
    }

    fn read(reply: &[u8], steps: Steps, metric: &Metric, source: &str) -> Result<Samples, String> {
        let mut samples = Samples::default();
        let mut columns = Columns::default();
        let step = from_milliseconds(steps.last)?;
        for record in csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(reply).records() {
            match record {
                Ok(record) if columns.take_heading(&record)? => {}
                Ok(row) => {
                    if let Err(fault) = read_row(&columns, &row, step, metric, source, &mut samples) {
                        samples.refuse(1, fault);
                    }
                }
                Err(error) => samples.refuse(1, error),
            }
        }
        Ok(samples)
    }
}

/// The query, with the step as its present, and with the variables that InfluxDB's own editor sets.
fn at_step(query: &str, Steps { last, interval, .. }: Steps) -> String {
    let [start, stop] = [last - interval, last].map(|time| Timestamp::from_millisecond(time).unwrap_or_default());
    // Options must follow the imports.
    let is_preamble = |line: &&str| {
        let line = line.trim();
        line.is_empty() || ["//", "import ", "package "].iter().any(|start| line.starts_with(start))
    };
    let (preamble, body) = query.split_at(query.split_inclusive('\n').take_while(is_preamble).map(str::len).sum());
    format!(
        "{preamble}option now = () => {stop}\n\
         option v = {{timeRangeStart: {start}, timeRangeStop: {stop}, windowPeriod: {interval}ms}}\n\
         {body}"
    )
}

/// The heading of the table that is being read.
#[derive(Default)]
struct Columns {
    /// None until the table's header row has come.
    names: Option<StringRecord>,
    defaults: StringRecord,
}

impl Columns {
    /// Takes `record` in if it is an annotation or a header. An error in the stream comes as a table.
    fn take_heading(&mut self, record: &StringRecord) -> Result<bool, String> {
        let has = |names: &StringRecord, wanted: &str| names.iter().any(|name| name == wanted);
        let text = || excerpt(record.iter().collect::<Vec<_>>().join(" ").trim().as_bytes());
        match (record.get(0).unwrap_or_default(), &self.names) {
            ("#default", _) => *self = Self { names: None, defaults: record.clone() },
            (first, Some(_)) if first.starts_with('#') => *self = Self::default(),
            (first, None) if first.starts_with('#') => {}
            (_, None) if has(record, "table") || has(record, "error") => self.names = Some(record.clone()),
            (_, None) => return Err(format!("the reply isn't a query's result: {}", text())),
            (_, Some(names)) if has(names, "table") => return Ok(false),
            (_, Some(_)) => return Err(format!("the query failed: {}", text())),
        }
        Ok(true)
    }

    /// The cell of `row` in a column, or else that column's default. None if there is no such column.
    fn cell<'a>(&'a self, row: &'a StringRecord, column: &str) -> Option<&'a str> {
        let index = self.names.as_ref()?.iter().position(|name| name == column)?;
        let cell = row.get(index)?;
        Some(if cell.is_empty() { self.defaults.get(index).unwrap_or_default() } else { cell })
    }
}

fn read_row(
    columns: &Columns,
    row: &StringRecord,
    step: i64,
    metric: &Metric,
    source: &str,
    samples: &mut Samples,
) -> Result<(), String> {
    let fault = |column: &str| format!("{}: a row has no usable {column}", metric.name());
    let value = match columns.cell(row, "_value") {
        // A null, such as that of an empty window, is a gap and no fault.
        Some("") => return Ok(()),
        Some("true") => 1.0,
        Some("false") => 0.0,
        cell => cell.and_then(|number| number.parse().ok()).ok_or_else(|| fault("_value"))?,
    };
    let time = match columns.cell(row, "_time") {
        None | Some("") => Some(step),
        Some(time) => time.parse::<Timestamp>().ok().and_then(|time| time.as_nanosecond().try_into().ok()),
    };
    let series = metric.series(|column| columns.cell(row, column), source)?;
    samples.add_to(&series, time.ok_or_else(|| fault("_time"))?, metric.value(value));
    Ok(())
}
