//! A guest (a WebAssembly module) that uses what a site gives it: tables, a timer and a secret. It is a processor and an
//! aggregator at once.
//!
//! Both look up the tag `hostname` in the table `racks`, and count how often they are asked in `decisions`. The processor
//! sets the tag `rack`, and the aggregator gives the sum of each rack. Messages with these names control the processor:
//!
//! - `hold` is held back until the flush.
//! - `publish` becomes the only row of the table `racks`, with its tags as cells.
//! - `pause` takes a tenth of a second, and goes on. `fail` fails.
//! - `leak` makes the guest log its secret, and then trap with it.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use ccrt_guest::tables::{self, Row};
use ccrt_guest::{
    Aggregator, Candidate, Config, Decision, Edit, Guest, Interval, Message, Messages, Outcome, Plan, Problem, Results,
    Sample, Series, Timer, log,
};

/// The guest, which is deserialized from its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct SiteGuest {
    /// If set, each tick gives the message `tick` with its number.
    period_ms: Option<u64>,
    login: SiteLogin,
    /// If set, the guest begins by publishing this as the rack of the host `a`.
    first_rack: Option<String>,
    /// If true, every tick fails.
    fails_ticks: bool,
    /// If true, the guest refuses to start, with its secret in the reason.
    refuses: bool,
    #[serde(skip)]
    held: Vec<Message>,
    #[serde(skip)]
    ticks: i64,
    #[serde(skip)]
    sums_by_rack: BTreeMap<String, f64>,
}

/// The part of the configuration that has the secret.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct SiteLogin {
    user: String,
    token: String,
}

/// Returns the rack of a series' host, if the table has one.
fn rack_of(series: &Series) -> Result<Option<String>, String> {
    let Some(hostname) = series.tag("hostname").filter(|_| series.name == "power") else { return Ok(None) };
    log::count("decisions", 1);
    let row = tables::get("racks", hostname).map_err(|error| error.message)?;
    Ok(row.and_then(|row| row.cell("rack").map(String::from)))
}

impl Guest for SiteGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let guest: Self = config.parse()?;
        if let Some(rack) = &guest.first_rack {
            let rows = [Row::new("a").with_cell("rack", rack)];
            tables::publish("racks", &rows).map_err(|error| Problem::new(error.message))?;
        }
        if guest.refuses { Err(Problem::new(config.json())) } else { Ok(guest) }
    }
}

impl Plan for SiteGuest {
    type State = ();

    fn plan(&mut self, series: &Candidate) -> Decision {
        match rack_of(series) {
            Ok(Some(rack)) => Decision::Rewrite(vec![Edit::tag("rack", rack)], None),
            Ok(None) if ["hold", "publish", "pause", "fail", "leak"].contains(&series.name.as_str()) => {
                Decision::Messages
            }
            Ok(None) => Decision::Keep,
            Err(reason) => Decision::Failed(reason),
        }
    }
}

impl Messages for SiteGuest {
    fn message(&mut self, message: Message) -> Outcome {
        match message.name.as_str() {
            "hold" => self.held.push(message),
            "pause" => {
                std::thread::sleep(Duration::from_millis(100));
                return Outcome::Keep;
            }
            "fail" => return Outcome::Failed("as asked".into()),
            "publish" => {
                let row = Row { key: message.tag("hostname").unwrap_or_default().into(), cells: message.tags };
                if let Err(error) = tables::publish("racks", &[row]) {
                    return Outcome::Failed(error.message);
                }
            }
            _ => {
                let SiteLogin { user, token } = &self.login;
                log::warn(&format!("{user} has {} bytes: {token}", token.len()));
                assert_eq!(token, "");
            }
        }
        Outcome::Drop
    }
}

impl Timer for SiteGuest {
    fn period(&self) -> Option<Duration> {
        self.period_ms.map(Duration::from_millis)
    }

    fn tick(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.ticks += 1;
        results.push(Message::metric("tick", self.ticks, results.time()));
        if self.fails_ticks { Err("as asked".into()) } else { Ok(()) }
    }

    fn flush(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        for message in self.held.drain(..) {
            results.push(message);
        }
        Ok(())
    }
}

impl Aggregator for SiteGuest {
    /// The series' rack.
    type State = String;

    fn select(&mut self, series: &Series) -> Option<String> {
        rack_of(series).ok()?
    }

    fn observe(&mut self, rack: &mut String, sample: Sample) {
        *self.sums_by_rack.entry(rack.clone()).or_default() += sample.value.to_f64();
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        for (rack, sum) in std::mem::take(&mut self.sums_by_rack) {
            results.push(Message::metric("rack_power", sum, interval.start).with_tag("rack", rack));
        }
    }
}

ccrt_guest::export!(SiteGuest: Plan + Messages + Timer + Aggregator);
