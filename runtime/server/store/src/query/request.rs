//! The requests and replies of queries, in the shape of cc-metric-store's JSON.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. A *part* of a host is a piece of its
//! hardware, such as a socket or a hardware thread.

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::go_json::null_as_default;

/// A request with queries about one cluster and one range of time.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct QueryRequest {
    /// The cluster that all queried hosts belong to.
    pub cluster: String,
    /// The start of the range, in seconds since 1970.
    pub from: i64,
    /// The end of the range in seconds since 1970, which isn't part of it.
    pub to: i64,
    /// The queries, each of which gets a list of results in the reply.
    #[serde(deserialize_with = "null_as_default")]
    pub queries: Vec<MetricQuery>,
    /// Names of metrics, each of which adds a query for every host of the cluster.
    #[serde(deserialize_with = "null_as_default")]
    pub for_all_nodes: Vec<String>,
    /// If true, each result has the average, minimum and maximum of its values.
    pub with_stats: bool,
    /// If true, each result has its values.
    pub with_data: bool,
    /// If true, the values of each result begin at `from`, with gaps up to the first sample.
    pub with_padding: bool,
}

impl QueryRequest {
    /// Makes a request for statistics, data and padding.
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

/// A query for one metric of a host, or of some parts of a host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct MetricQuery {
    /// The name of the metric.
    pub metric: String,
    /// The name of the host.
    #[serde(alias = "hostname")]
    pub host: String,
    /// The type of the parts, such as `hwthread`. `None` means that the query is about the whole host.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub type_name: Option<String>,
    /// The ids of the parts of that type. JSON may give them as numbers.
    #[serde(deserialize_with = "deserialize_ids", skip_serializing_if = "Vec::is_empty")]
    pub type_ids: Vec<String>,
    /// The type of smaller parts beneath each of `type_ids`. `None` means that the query ends at `type_ids`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subtype: Option<String>,
    /// The ids of the parts of that sub-type.
    #[serde(deserialize_with = "deserialize_ids", skip_serializing_if = "Vec::is_empty")]
    pub subtype_ids: Vec<String>,
    /// The seconds between the values of a long result, as a multiple of the metric's frequency.
    ///
    /// Any number up to the frequency, such as zero, keeps all values.
    #[serde(deserialize_with = "null_as_default")]
    pub resolution: i64,
    /// A factor for all values. `None` and zero leave the values as they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale_by: Option<f64>,
    /// If true, the series of all ids are combined into one result. Otherwise each id has a result of its own.
    #[serde(rename = "aggreg", deserialize_with = "null_as_default")]
    pub aggregate: bool,
}

/// Reads a list of ids, each of which may be a string or a number.
fn deserialize_ids<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let values: Vec<Value> = null_as_default(deserializer)?;
    let mut ids = Vec::with_capacity(values.len());
    for value in values {
        match value {
            Value::String(text) => ids.push(text),
            Value::Number(number) => ids.push(number.to_string()),
            _ => return Err(serde::de::Error::custom("expected an id as a string or a number")),
        }
    }
    Ok(ids)
}

/// The reply to a [`QueryRequest`].
#[derive(Clone, Debug, Default, Serialize)]
pub struct QueryReply {
    /// The queries that `for-all-nodes` has added. Their results follow those of the request's own queries.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub queries: Vec<MetricQuery>,
    /// A list of results for each query, in order. An unknown host or id has no result.
    pub results: Vec<Vec<QueryResult>>,
    /// The files of the archive that can't be read, and whose samples are therefore missing from the results.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreadable: Vec<String>,
}

/// One result in a [`QueryReply`]: the values of one series, or of several combined. NaN stands for a missing value,
/// and is `null` in JSON.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct QueryResult {
    /// The reason why the query has failed and there are no values. `None` means success.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The values, `resolution` seconds apart.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub data: Vec<f64>,
    /// The time of the first value after the padding, in seconds since 1970.
    pub from: i64,
    /// The time one period after the last value.
    pub to: i64,
    /// The seconds between the values.
    pub resolution: i64,
    /// The average of the values, or zero if the request wants no statistics.
    pub avg: f64,
    /// The smallest value, or zero if the request wants no statistics.
    pub min: f64,
    /// The largest value, or zero if the request wants no statistics.
    pub max: f64,
    /// The type id that the result belongs to. `None` means that the query has no type, or aggregates its ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub type_id: Option<String>,
    /// The sub-type id that the result belongs to. `None` means that the query has no sub-type, or aggregates its ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subtype_id: Option<String>,
    /// The number of times at which only some of the combined series had a sample. `None` stands for zero.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<usize>,
}
