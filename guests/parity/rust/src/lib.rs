//! Implements the processor that ../../README.md describes.
//!
//! The same processor exists in each supported language, so that their results and speed can be compared. It uses
//! each tier, or way in which a series can pass a processor: by a plan that the agent applies alone, as rows of
//! numbers, or as whole messages.

use ccrt_guest::{
    Candidate, Config, Decision, Edit, Field, Guest, Message, Numbers, Output, Plan, Problem, Sample, Scale, Target,
    ValueType, View, ViewOutput, Views,
};

/// The options of this module, as written in the configuration file.
#[derive(serde::Deserialize)]
struct ParityConfig {
    /// The value of the tag `site`. The default is `s1`.
    site: Option<String>,
}

/// The processor that drops loopback series, rescales `mem_*`, adds rates for `net_*`, keeps `load_*`, and splits
/// any other message into a metric for each field.
pub struct ParityProcessor {
    /// The value of the tag `site` that the processor adds.
    site: String,
}

/// The data that is kept for one `net_*` counter, to compute its rate from one sample to the next.
pub struct NetCounter {
    /// The series for the counter's rate.
    rate: Target,
    /// The previous sample, or `None` before the first.
    previous: Option<NetCounterSample>,
}

/// A counter's exact value at one time.
struct NetCounterSample {
    count: i128,
    /// The time in nanoseconds since 1970.
    time: i64,
}

impl Guest for ParityProcessor {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let site = config.parse::<ParityConfig>()?.site.unwrap_or_else(|| "s1".into());
        if site.is_empty() { Err(Problem::at("site", "the site is empty")) } else { Ok(Self { site }) }
    }
}

impl Plan for ParityProcessor {
    type State = NetCounter;

    fn plan(&mut self, series: &Candidate) -> Decision<Self::State> {
        let name = &series.name;
        if series.tag("stype-id") == Some("lo") {
            Decision::Drop
        } else if name.starts_with("mem_") {
            let edits = vec![
                Edit::Rename(format!("node_{name}")),
                Edit::tag("site", &self.site),
                Edit::RemoveTag("unit".into()),
                Edit::meta("unit", "MB"),
            ];
            Decision::Rewrite(edits, Some(Scale { multiply: 1.0, divide: 1000.0 }))
        } else if name.starts_with("net_") && matches!(series.number_type(), Some(ValueType::Int | ValueType::Uint)) {
            let edits =
                [Edit::Rename(format!("{name}_rate")), Edit::meta("unit", "B/s"), Edit::value_type(ValueType::Float)];
            match series.derive(&edits) {
                Ok(rate) => Decision::Numbers(NetCounter { rate, previous: None }),
                Err(reason) => Decision::Failed(reason),
            }
        } else if name.starts_with("load_") {
            Decision::Keep
        } else {
            Decision::Messages
        }
    }
}

impl Numbers for ParityProcessor {
    fn sample(&mut self, counter: &mut NetCounter, sample: Sample, output: &mut Output) -> Result<(), String> {
        let count = sample.value.to_i128().ok_or("a counter is an integer")?;
        output.keep(sample.value);
        if let Some(previous) = counter.previous.replace(NetCounterSample { count, time: sample.time })
            && count >= previous.count
            && sample.time > previous.time
        {
            let increase = (count - previous.count) as u64;
            let seconds = sample.time.abs_diff(previous.time) as f64 / 1e9;
            output.push(counter.rate, increase as f64 / seconds);
        }
        Ok(())
    }
}

impl Views for ParityProcessor {
    fn view(&mut self, message: View, output: &mut ViewOutput) -> Result<(), String> {
        let tagged = message.clone().with_tag("site", &self.site);
        for (key, value) in message.fields() {
            let renamed = tagged.clone().with_name(format_args!("{}_{key}", message.name()));
            match value.number() {
                Some(number) => output.push(renamed.with_value(number)),
                None => {
                    let fields = vec![Field { key: "value".into(), value }];
                    output.push_message(Message { fields, ..renamed.to_message() });
                }
            }
        }
        Ok(())
    }
}

ccrt_guest::export!(ParityProcessor: Plan + Numbers + Views);
