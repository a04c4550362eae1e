//! Implements the processor that ../../README.md describes.

use std::error::Error;
use std::time::Duration;

use ccrt_guest::tables::{self, Row};
use ccrt_guest::{
    Config, Declared, Guest, Message, Messages, Outcome, Problem, Results, Series, Timer, ValueType, log, state,
};

/// The processor, which has no settings.
pub struct TablesAndTime {
    ticks: i64,
    tick_series: Declared,
}

impl Guest for TablesAndTime {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        let tick_series = Declared::new(&Series::metric("tick", ValueType::Int)).map_err(Problem::new)?;
        Ok(Self { ticks: 0, tick_series })
    }
}

fn process(message: Message) -> Result<Outcome, ccrt_guest::Error> {
    if message.name == "describe" {
        let table = message.tag("table").unwrap_or_default();
        let text = [tables::keys(table)?, tables::column_names(table)?].concat().join(" ");
        return Ok(Outcome::Replace(vec![Message::event("table", text, message.time).addressed_to(&["a", "b"])]));
    }
    if message.name == "publish" {
        tables::publish("out", &[Row { key: "n01".into(), cells: message.tags }])?;
        state::save_soon();
        return Ok(Outcome::Drop);
    }
    let job = tables::job(message.tag("type").unwrap_or_default(), message.tag("type-id"))?;
    match job.as_ref().and_then(|job| job.cell("jobid")) {
        Some(job_id) => Ok(Outcome::Replace(vec![message.with_tag("jobid", job_id)])),
        None => Ok(Outcome::Keep),
    }
}

impl Messages for TablesAndTime {
    fn message(&mut self, message: Message) -> Outcome {
        process(message).unwrap_or_else(|error| Outcome::Failed(error.message))
    }
}

impl Timer for TablesAndTime {
    fn period(&self) -> Option<Duration> {
        Some(Duration::from_secs(10))
    }

    fn tick(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.ticks += 1;
        log::count("ticks", 1);
        results.sample_at(&self.tick_series, self.ticks, results.time() - 1_000_000_000);
        if self.ticks == 2 {
            tables::get("not_granted", "key")?;
        }
        Ok(())
    }

    fn flush(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        results.push(Message::metric("flushed", true, results.time()));
        Ok(())
    }
}

ccrt_guest::export!(TablesAndTime: Messages + Timer);
