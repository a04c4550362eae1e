//! Tags the metrics whose value is above a limit, and drops those named `debug`.

use ccrt_guest::{Config, Guest, Problem, View, ViewOutput, Views};

#[derive(serde::Deserialize)]
pub struct Hot {
    limit: Option<f64>,
}

impl Guest for Hot {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Views for Hot {
    fn view(&mut self, mut message: View, output: &mut ViewOutput) -> Result<(), String> {
        if message.value().is_some_and(|value| value.to_f64() > self.limit.unwrap_or(90.0)) {
            message = message.with_tag("hot", "yes");
        }
        if message.name() != "debug" {
            output.push(message);
        }
        Ok(())
    }
}

ccrt_guest::export!(Hot: Views);
