//! The receiver `flux`, which sends periodic queries to InfluxDB and reads its annotated CSV.
//!
//! A step is one of the times, an interval apart, at which a query is evaluated.

use ccrt_config::ConfigError;
use ccrt_network::{Credentials, excerpt};
use csv::StringRecord;
use jiff::Timestamp;
use reqwest::RequestBuilder;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::metric::BridgedMetric;
use super::queries::{BridgeQueryLanguage, QueryStepRange, RawBridgeDatabaseConfig, RawPeriodicQueryConfig};
use crate::samples::{ReceivedSamples, milliseconds_to_nanoseconds};
use crate::task::{RawReceiverConfig, ReceiverTask};

/// The options of the receiver `flux`, as written in the configuration file. It sends periodic Flux queries to
/// InfluxDB.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawFluxReceiverConfig {
    #[serde(rename = "$flatten_database")]
    #[schemars(flatten)]
    database: RawBridgeDatabaseConfig,
    /// The organization in InfluxDB that the queries run in.
    organization: Option<String>,
    #[serde(rename = "$flatten_queries")]
    #[schemars(flatten)]
    queries: RawPeriodicQueryConfig,
}

impl RawReceiverConfig for RawFluxReceiverConfig {
    fn into_task(self) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let mut database = self.database.into_server("api/v2/query")?;
        if let Some(organization) = &self.organization {
            database.url.query_pairs_mut().append_pair("org", organization);
        }
        // InfluxDB takes either kind of login in its scheme `Token`.
        database.credentials = match database.credentials {
            Credentials::Bearer(token) => Credentials::Token(None, token),
            Credentials::Basic(user, password) => Credentials::Token(Some(user), password),
            other => other,
        };
        self.queries.into_task::<FluxLanguage>(database)
    }
}

/// The way to send a query in InfluxDB's language Flux and to read the reply. A request covers one step.
pub(super) struct FluxLanguage;

impl BridgeQueryLanguage for FluxLanguage {
    const HOSTNAME_LABEL: &str = "host";
    const MAX_STEPS: i64 = 1;

    fn complete_request(request: RequestBuilder, query: &str, steps: QueryStepRange) -> RequestBuilder {
        let dialect = json!({"annotations": ["datatype", "group", "default"], "dateTimeFormat": "RFC3339Nano"});
        let body = json!({"type": "flux", "query": query_at_step(query, steps), "dialect": dialect});
        request.header(CONTENT_TYPE, "application/json").header(ACCEPT, "application/csv").body(body.to_string())
    }

    fn parse_reply(
        reply: &[u8],
        steps: QueryStepRange,
        metric: &BridgedMetric,
        meta_source: &str,
    ) -> Result<ReceivedSamples, String> {
        let step_time = milliseconds_to_nanoseconds(steps.last_ms)?;
        let mut samples = ReceivedSamples::default();
        let mut header = FluxTableHeader::default();
        let mut reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(reply);

        for record in reader.records() {
            let record = match record {
                Ok(record) => record,
                Err(error) => {
                    samples.refuse(1, error);
                    continue;
                }
            };
            if header.read_record(&record)? == FluxRecordKind::Data
                && let Err(reason) = add_row(&header, &record, step_time, metric, meta_source, &mut samples)
            {
                samples.refuse(1, reason);
            }
        }
        Ok(samples)
    }
}

/// Returns the query with the last of `steps` as its `now()`, and with the variables that InfluxDB's editor sets.
fn query_at_step(query: &str, steps: QueryStepRange) -> String {
    let interval_ms = steps.interval_ms;
    let start = Timestamp::from_millisecond(steps.last_ms - interval_ms).unwrap_or_default();
    let stop = Timestamp::from_millisecond(steps.last_ms).unwrap_or_default();

    // Flux wants its options after the imports.
    let preamble_bytes = query.split_inclusive('\n').take_while(|line| is_preamble(line)).map(str::len).sum();
    let (preamble, body) = query.split_at(preamble_bytes);
    format!(
        "{preamble}option now = () => {stop}\n\
         option v = {{timeRangeStart: {start}, timeRangeStop: {stop}, windowPeriod: {interval_ms}ms}}\n\
         {body}"
    )
}

/// Returns true for a line of Flux that is blank, a comment, an import or the package clause.
fn is_preamble(line: &str) -> bool {
    let line = line.trim();
    line.is_empty() || ["//", "import ", "package "].iter().any(|start| line.starts_with(start))
}

/// The role of one record (line) in InfluxDB's CSV reply, which tells the parser whether to read a sample from it.
#[derive(PartialEq, Eq)]
enum FluxRecordKind {
    /// The record is an annotation, or has the names of the columns.
    Header,
    /// The record is a row of a result table.
    Data,
}

/// The header of the current table in InfluxDB's CSV reply, with which the parser finds a row's cells by column name. A
/// reply may have several tables with different columns.
#[derive(Default)]
struct FluxTableHeader {
    /// The names of the columns. This is `None` while the table's annotations are still being read.
    column_names: Option<StringRecord>,
    /// The annotation `#default`, which has the value of each column's empty cells.
    defaults: StringRecord,
}

impl FluxTableHeader {
    /// Updates the header if `record` belongs to one, and returns the record's role.
    ///
    /// The error means that the whole reply is a failure. InfluxDB reports an error in the middle of a
    /// reply as a table that has the column `error` instead of `table`.
    fn read_record(&mut self, record: &StringRecord) -> Result<FluxRecordKind, String> {
        let first_cell = record.get(0).unwrap_or_default();
        if first_cell.starts_with('#') {
            // An annotation after the names of the columns begins the next table.
            if self.column_names.is_some() {
                *self = Self::default();
            }
            if first_cell == "#default" {
                self.defaults = record.clone();
            }
            return Ok(FluxRecordKind::Header);
        }

        match &self.column_names {
            Some(names) if has_cell(names, "table") => Ok(FluxRecordKind::Data),
            Some(_) => Err(format!("the query failed: {}", excerpt_of(record))),
            None if has_cell(record, "table") || has_cell(record, "error") => {
                self.column_names = Some(record.clone());
                Ok(FluxRecordKind::Header)
            }
            None => Err(format!("the reply isn't a query's result: {}", excerpt_of(record))),
        }
    }

    /// Returns the cell of `row` in `column`, or that column's default if the cell is empty.
    ///
    /// `None` means that the table or the row has no such column.
    fn cell<'a>(&'a self, row: &'a StringRecord, column: &str) -> Option<&'a str> {
        let index = self.column_names.as_ref()?.iter().position(|name| name == column)?;
        let cell = row.get(index)?;
        Some(if cell.is_empty() { self.defaults.get(index).unwrap_or_default() } else { cell })
    }
}

fn has_cell(record: &StringRecord, text: &str) -> bool {
    record.iter().any(|cell| cell == text)
}

/// Returns the start of a record's cells, for the log.
fn excerpt_of(record: &StringRecord) -> String {
    let cells: Vec<_> = record.iter().collect();
    excerpt(cells.join(" ").trim().as_bytes())
}

/// Adds the sample in a row to `samples`. A row without a time gets `step_time`, which is in nanoseconds.
fn add_row(
    header: &FluxTableHeader,
    row: &StringRecord,
    step_time: i64,
    metric: &BridgedMetric,
    meta_source: &str,
    samples: &mut ReceivedSamples,
) -> Result<(), String> {
    let unusable = |column: &str| format!("{}: a row has no usable {column}", metric.name());

    let value = match header.cell(row, "_value") {
        // A null, which an empty window gives, is a gap and no error.
        Some("") => return Ok(()),
        Some("true") => 1.0,
        Some("false") => 0.0,
        Some(number) => number.parse().map_err(|_| unusable("_value"))?,
        None => return Err(unusable("_value")),
    };
    let series = metric.map_series(|column| header.cell(row, column), meta_source)?;
    let time = match header.cell(row, "_time") {
        None | Some("") => step_time,
        Some(text) => parse_time(text).ok_or_else(|| unusable("_time"))?,
    };
    samples.add_to_series(&series, time, metric.scale_value(value));
    Ok(())
}

/// Converts a time in the form of RFC 3339 to nanoseconds since 1970.
fn parse_time(text: &str) -> Option<i64> {
    text.parse::<Timestamp>().ok()?.as_nanosecond().try_into().ok()
}
