//! A collector and aggregator that makes the calls in its configuration, and reports each answer.
//!
//! The configuration is a list of `[CALL, ARGUMENT]`. Each gives a message named after the call,
//! with its answer in the field `answer`. As an aggregator it counts samples, and traps on series
//! with the tag `fault`.

use std::hint::black_box;

use ccrt_guest::http::{Header, Request};
use ccrt_guest::{
    Aggregator, Collector, Config, Error, Guest, Interval, Message, Problem, Results, Sample, Series, commands, files,
    http, node, readings, state, tcp,
};

/// The guest.
pub struct Prober {
    calls: Vec<(String, String)>,
    samples: i64,
}

impl Guest for Prober {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        Ok(Self { calls: config.parse().unwrap_or_default(), samples: 0 })
    }
}

fn make(call: &str, argument: &str) -> Result<String, Error> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    Ok(match call {
        "read" => text(&files::read(argument)?),
        "list" => files::list_folder(argument)?.join(" "),
        "statfs" => (files::statfs(argument)?.total_bytes > 0).to_string(),
        "run" => {
            commands::run(argument).map(|finished| format!("{} {}", finished.exit_code, text(&finished.output)))?
        }
        "get" => {
            let headers = [("Host", "elsewhere"), ("Authorization", "secret")]
                .map(|(name, value)| Header { name: name.into(), value: value.into() });
            http::send(&Request { headers: headers.into(), ..Request::get(argument) })
                .map(|response| text(&response.body))?
        }
        "probe" => tcp::probe("127.0.0.1", argument.parse().unwrap_or(0), None).map(|()| "open".into())?,
        "readings" => readings::latest(argument)?.iter().map(|message| &*message.name).collect::<Vec<_>>().join(" "),
        "remember" => {
            let longer = [&state::get("seen").unwrap_or_default(), argument.as_bytes()].concat();
            state::set("seen", &longer).err().unwrap_or_else(|| text(&longer))
        }
        "node" => format!("{} {}", node::hostname(), node::hwthreads().len()),
        "leak" => black_box(vec![1u8; 1 << 20]).leak().len().to_string(),
        _ => loop {
            black_box(call);
        },
    })
}

impl Collector for Prober {
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>> {
        for (call, argument) in &self.calls {
            let answer = make(call, argument).unwrap_or_else(|error| format!("{:?}: {}", error.kind, error.message));
            results.push(Message::metric(call, 1i64, results.time()).with_field("answer", answer));
        }
        Ok(())
    }
}

impl Aggregator for Prober {
    type State = Option<String>;

    fn select(&mut self, series: &Series) -> Option<Self::State> {
        assert_ne!(series.tag("fault"), Some("select"));
        Some(series.tag("fault").map(String::from))
    }

    fn observe(&mut self, fault: &mut Self::State, _: Sample) {
        assert_ne!(fault.as_deref(), Some("observe"));
        if fault.is_some() {
            black_box(make("leak", "").is_ok());
        }
        self.samples += 1;
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        results.push(Message::metric("samples", std::mem::take(&mut self.samples), interval.start));
        results.push(Message::metric("invalid", f64::NAN, interval.start));
    }
}

ccrt_guest::export!(Prober: Collector + Aggregator);
