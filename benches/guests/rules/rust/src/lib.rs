//! Implements the rules that ../../../README.md describes.

use std::collections::HashMap;

use ccrt_guest::{Config, Guest, Problem, View, ViewOutput, Views};

/// The rule that the configuration chooses.
#[derive(serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum BenchmarkRule {
    Rename,
    Tag,
    Two,
    Rate,
}

/// The guest, and also its configuration.
#[derive(serde::Deserialize)]
pub struct BenchmarkRules {
    rule: BenchmarkRule,
    /// The value and the time of each series' latest sample.
    #[serde(skip)]
    previous: HashMap<u64, (f64, i64)>,
}

impl Guest for BenchmarkRules {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Views for BenchmarkRules {
    fn view(&mut self, message: View, output: &mut ViewOutput) -> Result<(), String> {
        let name = message.name();
        let value = message.value().ok_or("the message has no value")?.to_f64();
        match self.rule {
            BenchmarkRule::Rename => match name.strip_prefix("cpu_") {
                Some(rest) => output.push(message.clone().with_name(format_args!("processor_{rest}"))),
                None => output.push(message),
            },
            BenchmarkRule::Tag => {
                let level = match value {
                    ..30.0 => "low",
                    ..70.0 => "middle",
                    _ => "high",
                };
                output.push(message.with_tag("level", level));
            }
            BenchmarkRule::Two => {
                output.push(message.clone());
                output.push(message.clone().with_name(format_args!("{name}_fraction")).with_value(value / 100.0));
            }
            BenchmarkRule::Rate => {
                if let Some(rate) = self.rate(message.series_hash(), value, message.time()) {
                    output.push(message.clone().with_name(format_args!("{name}_rate")).with_value(rate));
                }
            }
        }
        Ok(())
    }
}

impl BenchmarkRules {
    /// Records a sample, and returns the change per second since the previous one of its series.
    fn rate(&mut self, series: u64, value: f64, time: i64) -> Option<f64> {
        let (previous_value, previous_time) = self.previous.insert(series, (value, time))?;
        if time <= previous_time {
            return None;
        }
        Some((value - previous_value) / ((time - previous_time) as f64 / 1e9))
    }
}

ccrt_guest::export!(BenchmarkRules: Views);
