//! A collector and aggregator that makes the calls in its configuration, and reports each answer.
//!
//! The configuration is a list of `[CALL, ARGUMENT]`. Each gives a message named after the call,
//! with its answer in the field `answer`. As an aggregator it counts samples, and traps on series
//! with the tag `fault`.
//!
//! This is a guest (a WebAssembly module) for testing which files, commands and sockets the host lets a guest reach.

use std::hint::black_box;

use ccrt_guest::http::{Header, Request};
use ccrt_guest::{
    Aggregator, Collector, Config, Error, Guest, Interval, Message, Problem, Results, Sample, Series, commands, files,
    http, node, readings, state, tcp,
};

/// The test guest that calls the host's functions for files, commands, the network and state, and reports the answers.
pub struct CapabilityProber {
    /// The name and the argument of each call that `collect` makes.
    calls: Vec<(String, String)>,
    /// The number of samples that the aggregator has seen in the current interval.
    samples: i64,
}

impl Guest for CapabilityProber {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        Ok(Self { calls: config.parse().unwrap_or_default(), samples: 0 })
    }
}

/// Makes one call, and returns its answer as text. An unknown call never returns.
fn make_call(call: &str, argument: &str) -> Result<String, Error> {
    Ok(match call {
        "read" => to_text(&files::read(argument)?),
        "list" => files::list_folder(argument)?.join(" "),
        "statfs" => (files::statfs(argument)?.total_bytes > 0).to_string(),
        "run" => {
            let finished = commands::run(argument)?;
            format!("{} {}", finished.exit_code, to_text(&finished.output))
        }
        "get" => {
            let headers = [("Host", "elsewhere"), ("Authorization", "secret")]
                .map(|(name, value)| Header { name: name.into(), value: value.into() });
            let response = http::send(&Request { headers: headers.into(), ..Request::get(argument) })?;
            to_text(&response.body)
        }
        "probe" => {
            let port = argument.parse().unwrap_or(0);
            let timeout_ms = None;
            tcp::probe("127.0.0.1", port, timeout_ms)?;
            "open".into()
        }
        "readings" => {
            let names: Vec<_> = readings::latest(argument)?.into_iter().map(|message| message.name).collect();
            names.join(" ")
        }
        // This appends the argument to a value in the guest's state.
        "remember" => {
            let mut remembered = state::get("seen").unwrap_or_default();
            remembered.extend(argument.as_bytes());
            match state::set("seen", &remembered) {
                Ok(()) => to_text(&remembered),
                Err(reason) => reason,
            }
        }
        "node" => format!("{} {}", node::hostname(), node::hwthreads().len()),
        "leak" => black_box(vec![1u8; 1 << 20]).leak().len().to_string(),
        _ => loop {
            black_box(call);
        },
    })
}

fn to_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim().to_owned()
}

impl Collector for CapabilityProber {
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>> {
        for (call, argument) in &self.calls {
            let answer =
                make_call(call, argument).unwrap_or_else(|error| format!("{:?}: {}", error.kind, error.message));
            results.push(Message::metric(call, 1i64, results.time()).with_field("answer", answer));
        }
        Ok(())
    }
}

impl Aggregator for CapabilityProber {
    /// The value of the series' tag `fault`, if it has one.
    type State = Option<String>;

    fn select(&mut self, series: &Series) -> Option<Self::State> {
        assert_ne!(series.tag("fault"), Some("select"));
        Some(series.tag("fault").map(String::from))
    }

    fn observe(&mut self, fault: &mut Self::State, _: Sample) {
        assert_ne!(fault.as_deref(), Some("observe"));
        if fault.is_some() {
            // Any other fault leaks memory.
            black_box(make_call("leak", "").is_ok());
        }
        self.samples += 1;
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        results.push(Message::metric("samples", std::mem::take(&mut self.samples), interval.start));
        results.push(Message::metric("invalid", f64::NAN, interval.start));
    }
}

ccrt_guest::export!(CapabilityProber: Collector + Aggregator);
