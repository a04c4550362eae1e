//! Queries and their answers, as JSON has them.

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize};

/// Go writes an empty list or map as `null`.
pub(crate) fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

fn ids<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let id = |value| match value {
        serde_json::Value::String(text) => Ok(text),
        serde_json::Value::Number(number) => Ok(number.to_string()),
        _ => Err(serde::de::Error::custom("expected an id as a string or a number")),
    };
    or_default::<_, Vec<_>>(from)?.into_iter().map(id).collect()
}

/// Queries about one cluster and one span of time.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct QueryRequest {
    /// The cluster.
    pub cluster: String,
    /// Seconds since 1970.
    pub from: i64,
    /// Exclusive.
    pub to: i64,
    /// Each has a list in the reply.
    #[serde(deserialize_with = "or_default")]
    pub queries: Vec<MetricQuery>,
    /// Metrics, each of which adds a query for every host.
    #[serde(deserialize_with = "or_default")]
    pub for_all_nodes: Vec<String>,
    /// Whether answers have their average, minimum and maximum.
    pub with_stats: bool,
    /// Whether answers have their values.
    pub with_data: bool,
    /// Whether the values begin at `from`, with gaps before the first sample.
    pub with_padding: bool,
}

impl QueryRequest {
    /// With statistics, data and padding.
    pub fn new(cluster: &str, times: Range<i64>, queries: Vec<MetricQuery>) -> Self {
        Self {
            cluster: cluster.into(),
            from: times.start,
            to: times.end,
            queries,
            for_all_nodes: Vec::new(),
            with_stats: true,
            with_data: true,
            with_padding: true,
        }
    }
}

impl Default for QueryRequest {
    fn default() -> Self {
        Self::new("", 0..0, Vec::new())
    }
}

/// One metric of a host, or of parts of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct MetricQuery {
    /// The metric.
    pub metric: String,
    /// The host.
    #[serde(alias = "hostname")]
    pub host: String,
    /// Such as `hwthread`. Without one, the query is about the whole host.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub type_name: Option<String>,
    /// Which of that type.
    #[serde(deserialize_with = "ids", skip_serializing_if = "Vec::is_empty")]
    pub type_ids: Vec<String>,
    /// A type beneath each of those.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subtype: Option<String>,
    /// Which of that sub-type.
    #[serde(deserialize_with = "ids", skip_serializing_if = "Vec::is_empty")]
    pub subtype_ids: Vec<String>,
    /// Seconds between the values of a long answer: a multiple of the frequency.
    #[serde(deserialize_with = "or_default")]
    pub resolution: i64,
    /// A factor for all values. Zero stands for one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale_by: Option<f64>,
    /// Whether the ids are combined into one answer.
    #[serde(rename = "aggreg", deserialize_with = "or_default")]
    pub aggregate: bool,
}

/// What a [`QueryRequest`] gets.
#[derive(Clone, Debug, Default, Serialize)]
pub struct QueryReply {
    /// Those that `for-all-nodes` has added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub queries: Vec<MetricQuery>,
    /// For each query. A host or id that is unknown has no answer.
    pub results: Vec<Vec<QueryResult>>,
    /// Files of the archive whose samples are missing, because they can't be read.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreadable: Vec<String>,
}

/// The values of one series, or of several combined. NaN stands for none, and is `null` in JSON.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct QueryResult {
    /// Why there are no values.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The values.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub data: Vec<f64>,
    /// The time of the first value after the padding.
    pub from: i64,
    /// One period after the last value.
    pub to: i64,
    /// Seconds between values.
    pub resolution: i64,
    /// The average.
    pub avg: f64,
    /// The minimum.
    pub min: f64,
    /// The maximum.
    pub max: f64,
    /// Whose it is, where each id has an answer of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub type_id: Option<String>,
    /// Likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subtype_id: Option<String>,
    /// At how many times only some of the combined series had a sample, if at any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<usize>,
}

/// A request that would take too much memory.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this needs more than {0} values, which is the limit \"max-query-values\"; ask for less at a time")]
pub struct QueryTooLarge(pub(crate) usize);
