//! Writes an agent's status in Prometheus's text format.
//!
//! The status has counters for each *part* of the agent: a collector, a receiver, the router, a running module or a
//! sink.

use ccrt_api::{AgentStatus, PartKind};
use ccrt_network::prometheus_text::{ExpositionWriter, MetricType, format_labels};

const NANOSECONDS_PER_SECOND: f64 = 1e9;

/// One line of the page `/metrics`, kept so that the lines can be sorted by metric before they are written.
struct StatusSample {
    /// The metric's name, such as `ccrt_sink_up`.
    name: String,
    metric_type: MetricType,
    /// The label with the part's name. It is empty for the router, of which there is only one.
    labels: String,
    value: String,
}

/// Returns the page for `/metrics`, with the metrics in the order of their names.
pub(crate) fn status_as_prometheus_text(status: &AgentStatus) -> String {
    let mut samples = Vec::new();
    for part in &status.parts {
        let labels = if part.kind == PartKind::Router { String::new() } else { format_labels([("name", &*part.name)]) };
        for (key, count, is_gauge) in part.readings() {
            let (key, value) = if key == "time" {
                ("time_seconds", (count as f64 / NANOSECONDS_PER_SECOND).to_string())
            } else {
                (key, count.to_string())
            };
            let (metric_type, suffix) =
                if is_gauge { (MetricType::Gauge, "") } else { (MetricType::Counter, "_total") };
            let name = format!("ccrt_{}_{key}{suffix}", part.kind);
            samples.push(StatusSample { name, metric_type, labels: labels.clone(), value });
        }
    }

    // The samples of one metric must stand together. The sort is stable, so they keep the order of the parts.
    samples.sort_by(|left, right| left.name.cmp(&right.name));
    let mut writer = ExpositionWriter::default();
    for sample in samples {
        writer.write_sample(&sample.name, sample.metric_type, &sample.labels, sample.value);
    }
    writer.finish()
}
