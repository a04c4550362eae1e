//! The processor of ../../README.md.

use ccrt_guest::{
    Candidate, Config, Decision, Edit, Field, Guest, Message, Messages, Numbers, Outcome, Output, Plan, Problem,
    Sample, Scale, Target, ValueType,
};

#[derive(serde::Deserialize)]
struct Settings {
    site: Option<String>,
}

pub struct Parity {
    site: String,
}

impl Guest for Parity {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let site = config.parse::<Settings>()?.site.unwrap_or_else(|| "s1".into());
        if site.is_empty() { Err(Problem::at("site", "the site is empty")) } else { Ok(Self { site }) }
    }
}

impl Plan for Parity {
    /// The rate's series, and the previous count and time.
    type State = (Target, Option<(i128, i64)>);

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
            series.derive(&edits).map_or_else(Decision::Failed, |rate| Decision::Numbers((rate, None)))
        } else if name.starts_with("load_") {
            Decision::Keep
        } else {
            Decision::Messages
        }
    }
}

impl Numbers for Parity {
    fn sample(
        &mut self,
        (rate, previous): &mut Self::State,
        sample: Sample,
        output: &mut Output,
    ) -> Result<(), String> {
        let count = sample.value.to_i128().ok_or("a counter is an integer")?;
        output.keep(sample.value);
        if let Some((before, then)) =
            previous.replace((count, sample.time)).filter(|&(before, then)| count >= before && sample.time > then)
        {
            output.push(*rate, (count - before) as u64 as f64 / (sample.time.abs_diff(then) as f64 / 1e9));
        }
        Ok(())
    }
}

impl Messages for Parity {
    fn message(&mut self, message: Message) -> Outcome {
        let Message { name, tags, meta, fields, time } = message.with_tag("site", &self.site);
        let metric = |Field { key, value }| Message {
            tags: tags.clone(),
            meta: meta.clone(),
            ..Message::metric(format!("{name}_{key}"), value, time)
        };
        Outcome::Replace(fields.into_iter().map(metric).collect())
    }
}

ccrt_guest::export!(Parity: Plan + Numbers + Messages);
