//! The receiver `prometheus`: scrapes one exporter.

use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, SeriesBuilder};
use ccrt_network::{HostPort, excerpt};
use reqwest::Method;
use reqwest::header::ACCEPT;
use url::Url;

use crate::Source;
use crate::exposition::split_series;
use crate::intake::ReceiverContext;
use crate::polling::{Fanout, Polling, Target};
use crate::samples::{Samples, from_milliseconds, offload};
use crate::upstream::Upstream;

const TEXT_FORMAT: &str = "text/plain;version=0.0.4";

struct Exporter(Upstream);

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let entry = options.node();
    let address = HostPort::read(options, "address", (None, None))?;
    let root = address.url(options.or_default("ssl")?).map_err(|error| entry.key_problem(error))?;
    let path = options.optional::<String>("path")?.unwrap_or_else(|| "metrics".into());
    let url = Url::parse(&format!("{root}{}", path.trim_start_matches('/')));
    let url = url.map_err(|error| entry.key_problem(format!("can't use the path: {error}")))?;
    let mut polling = Polling::every(options.time_limit("interval", Duration::from_secs(5))?);
    let exporter = Exporter(Upstream::read(options, url, Duration::from_secs(10))?);
    polling.add(address.to_string(), &Fanout::new(1), exporter);
    Ok(Box::new(polling))
}

impl Target for Exporter {
    async fn poll(&mut self, intake: &ReceiverContext) -> Result<(), String> {
        let now = ccrt_system::now();
        let source = intake.label.clone();
        let page = self.0.ask(Method::GET, |request| request.header(ACCEPT, TEXT_FORMAT)).await;
        let page = page.map_err(|failure| failure.reason)?;
        offload(move || read_page(&page, now, &source)).await?.deliver(intake).await;
        Ok(())
    }
}

pub(crate) fn read_page(page: &[u8], now: i64, source: &str) -> Samples {
    let mut samples = Samples::default();
    let mut builder = SeriesBuilder::default();
    let lines = page.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with(b"#")) {
        match read_line(line, &mut builder) {
            Ok((value, time)) => samples.add(builder.meta("source", source), time.unwrap_or(now), Number::Float(value)),
            Err(fault) => samples.refuse(1, format_args!("{fault}: {}", excerpt(line))),
        }
    }
    samples
}

/// Starts `builder` with the line's name and labels, and returns its value and time.
fn read_line(line: &[u8], builder: &mut SeriesBuilder) -> Result<(f64, Option<i64>), &'static str> {
    let (name, labels, rest) = split_series(str::from_utf8(line).map_err(|_| "the line isn't UTF-8")?)?;
    if labels.iter().any(|label| label.is_negated) {
        return Err("a sample's label takes =");
    }
    builder.start(name);
    // To Prometheus, an empty label is an absent one.
    for label in labels.iter().filter(|label| !label.value.is_empty()) {
        builder.tag(&label.name, &label.value);
    }
    // OpenMetrics puts an exemplar after a '#'.
    let mut words = rest.split_whitespace().take_while(|word| !word.starts_with('#'));
    let value = words.next().and_then(|value| value.parse().ok()).ok_or("expected a number")?;
    let time = words.next().map(|time| from_milliseconds(time.parse().map_err(|_| "expected a timestamp")?));
    Ok((value, time.transpose()?))
}
