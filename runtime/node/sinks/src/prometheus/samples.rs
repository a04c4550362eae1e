//! Turns messages into Prometheus's samples, and names their metrics and labels.

use std::collections::BTreeMap;

use ccrt_message::{Message, Series, ValueRef};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decoder::BatchDecoder;
use crate::sink_type::RawMetaAsTagsConfig;
use crate::transport::{OutgoingBatch, RefusedMessages};

/// The values of a series' labels, by the labels' names.
pub(super) type PrometheusLabels = BTreeMap<String, String>;

/// The options for the names and labels of Prometheus's metrics, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawPrometheusNamingConfig {
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
    /// If true, the meta entry `group` is put before each metric's name. The default is false.
    #[serde(default)]
    group_as_namespace: bool,
}

/// Turns a batch's messages into Prometheus's samples, one for each numeric field, for both Prometheus sinks. For each
/// field of each series it caches a `T`, which is the sink's own form of the metric's name and labels.
pub(super) struct PrometheusSampleDecoder<T> {
    decoder: BatchDecoder<Vec<T>>,
    /// True if the meta entry `group` is put before each metric's name.
    group_as_namespace: bool,
}

impl<T> PrometheusSampleDecoder<T> {
    pub(super) fn new(raw_config: RawPrometheusNamingConfig) -> Self {
        Self { decoder: BatchDecoder::new(raw_config.meta), group_as_namespace: raw_config.group_as_namespace }
    }

    /// Passes the samples of `batch` to `accept`, and returns the messages of which no sample was accepted.
    ///
    /// `prepare` gets the metric's name and labels for each field of a new series. `accept` gets that
    /// result, the value and the time in nanoseconds, and returns false if it has no space for the sample.
    pub(super) fn decode(
        &mut self,
        batch: &OutgoingBatch,
        prepare: impl Fn(String, &PrometheusLabels) -> T,
        mut accept: impl FnMut(&T, f64, i64) -> bool,
    ) -> RefusedMessages {
        let group_as_namespace = self.group_as_namespace;
        let refused_count = self.decoder.decode(
            batch,
            |series| prepare_fields(series, group_as_namespace, &prepare),
            |fields, message| accept_samples(fields, message, &mut accept),
        );
        RefusedMessages::new(refused_count, "Prometheus takes only numbers, of so many series")
    }
}

/// Returns the result of `prepare` for each field of `series`.
fn prepare_fields<T>(
    series: &Series,
    group_as_namespace: bool,
    prepare: &impl Fn(String, &PrometheusLabels) -> T,
) -> Vec<T> {
    let namespace = if group_as_namespace { series.meta_value("group").map(str::to_lowercase) } else { None };
    let labels = labels_of(series);
    series
        .fields()
        .map(|(field, _)| prepare(metric_name(namespace.as_deref(), series.name(), field), &labels))
        .collect()
}

/// Passes each numeric field of `message` to `accept`, and returns true if any was accepted.
fn accept_samples<T>(fields: &[T], message: &Message, accept: &mut impl FnMut(&T, f64, i64) -> bool) -> bool {
    let mut is_any_accepted = false;
    for (field, value) in fields.iter().zip(message.values()) {
        if let ValueRef::Number(number) = value {
            is_any_accepted |= accept(field, number.to_f64(), message.time);
        }
    }
    is_any_accepted
}

/// Returns `NAMESPACE_MESSAGE_FIELD`, without the last part for the field `value`.
fn metric_name(namespace: Option<&str>, message_name: &str, field: &str) -> String {
    let mut parts = Vec::new();
    parts.extend(namespace);
    parts.push(message_name);
    if field != "value" {
        parts.push(field);
    }
    valid_name(&parts.join("_"), ":")
}

/// Returns a label for each tag, and those that cc-metric-collector (ClusterCockpit's node agent) adds: `device`, and
/// one from the type and its id, such as `socket="1"`.
fn labels_of(series: &Series) -> PrometheusLabels {
    let mut labels = PrometheusLabels::new();
    if let Some(type_name) = series.tag("type")
        && let Some(type_id) = series.tag("type-id")
    {
        labels.insert(label_name(type_name), type_id.to_owned());
    }
    if let Some(device) = series.meta_value("device") {
        labels.insert("device".to_owned(), device.to_owned());
    }
    for (key, value) in series.tags() {
        labels.insert(label_name(key), value.to_owned());
    }
    labels
}

fn label_name(key: &str) -> String {
    let name = valid_name(key, "");
    // Names that start with two underscores, such as `__name__`, are Prometheus's own.
    if name.starts_with("__") { format!("tag{name}") } else { name }
}

/// Replaces each character but ASCII letters, digits and `also_allowed` by `_`, and puts `_` before a leading digit.
fn valid_name(name: &str, also_allowed: &str) -> String {
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !also_allowed.contains(c), "_");
    if name.starts_with(|c: char| c.is_ascii_digit()) { format!("_{name}") } else { name }
}
