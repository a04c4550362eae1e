//! Tags the metrics whose value is above a limit, and drops those named `debug`.

use ccrt_guest::{Config, Guest, Message, Messages, Outcome, Problem};

#[derive(serde::Deserialize)]
pub struct Hot {
    limit: Option<f64>,
}

impl Guest for Hot {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl Messages for Hot {
    fn message(&mut self, message: Message) -> Outcome {
        if message.name == "debug" {
            Outcome::Drop
        } else if message.value().is_some_and(|value| value.to_f64() > self.limit.unwrap_or(90.0)) {
            Outcome::Replace(vec![message.with_tag("hot", "yes")])
        } else {
            Outcome::Keep
        }
    }
}

ccrt_guest::export!(Hot: Messages);
