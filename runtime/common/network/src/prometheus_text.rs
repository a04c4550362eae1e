//! Writes Prometheus's text format, for the `prometheus` sink and for `/metrics`.

use std::fmt::{Display, Write};

/// The content type of a page in this format.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

/// The type that a page declares for a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricType {
    /// The value only grows, until its source restarts.
    Counter,
    /// The value can rise and fall.
    Gauge,
}

/// A writer of one page in Prometheus's text format. The samples of a metric must be written one after the other.
#[derive(Default)]
pub struct ExpositionWriter {
    text: String,
    /// The name of the metric that was written last, whose type has been declared.
    current_metric: String,
}

impl ExpositionWriter {
    /// Appends a sample. `labels` is the result of [`format_labels`], or empty.
    pub fn write_sample(&mut self, name: &str, metric_type: MetricType, labels: &str, value: impl Display) {
        // Writing to a `String` can't fail.
        if self.current_metric != name {
            name.clone_into(&mut self.current_metric);
            let type_name = match metric_type {
                MetricType::Counter => "counter",
                MetricType::Gauge => "gauge",
            };
            let _ = writeln!(self.text, "# TYPE {name} {type_name}");
        }
        let _ = writeln!(self.text, "{name}{labels} {value}");
    }

    /// Returns the page.
    pub fn finish(self) -> String {
        self.text
    }
}

/// Returns `{name="value",...}` with the values escaped. The names must be valid already.
pub fn format_labels<'a>(labels: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let mut pairs = Vec::new();
    for (name, value) in labels {
        let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        pairs.push(format!("{name}=\"{escaped}\""));
    }
    format!("{{{}}}", pairs.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_is_declared_once_and_values_are_escaped() {
        let mut writer = ExpositionWriter::default();
        writer.write_sample("load", MetricType::Gauge, &format_labels([("a", "\\\"\n"), ("b", "2")]), 0.5);
        writer.write_sample("load", MetricType::Gauge, "", 1);
        writer.write_sample("sent_total", MetricType::Counter, "", 7);
        let expected =
            "# TYPE load gauge\nload{a=\"\\\\\\\"\\n\",b=\"2\"} 0.5\nload 1\n# TYPE sent_total counter\nsent_total 7\n";
        assert_eq!(writer.finish(), expected);
    }
}
