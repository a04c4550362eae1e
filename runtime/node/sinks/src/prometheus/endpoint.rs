//! The sink `prometheus`: the latest value of each series, for Prometheus to scrape.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{
    Handler, HostPort, HttpListener, ListenAddress, Request, Response, ShutdownTrigger, reply, reply_as,
};
use ccrt_system::lock;
use hyper::StatusCode;

use super::{Labels, Samples};
use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport};

const MAX_SERIES: usize = 2_000_000;

/// A metric's name, and its labels as they are written.
type Key = Arc<(String, String)>;

/// Sorted, because the series of one metric must stand together.
type Gauges = BTreeMap<Key, (f64, Instant)>;

struct Page {
    path: String,
    lifetime: Duration,
    gauges: Mutex<Gauges>,
}

struct Endpoint {
    listener: Option<HttpListener>,
    stopper: ShutdownTrigger,
    page: Arc<Page>,
    samples: Samples<Key>,
    next_sweep: Instant,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let address = HostPort::read(options, "host", (Some(""), None))?;
    let page = Page {
        path: format!("/{}", options.or_default::<String>("path")?.trim_start_matches('/')),
        lifetime: options.time_limit("expire_after", Duration::from_secs(600))?,
        gauges: Mutex::default(),
    };
    let endpoint = Endpoint {
        listener: Some(HttpListener::read(options, ListenAddress::Tcp(address))?),
        stopper: ShutdownTrigger::default(),
        page: page.into(),
        samples: Samples::read(options)?,
        next_sweep: Instant::now(),
    };
    Ok(Kind::of_messages(endpoint, Defaults::LOCAL))
}

fn key(name: String, labels: &Labels) -> Key {
    let label =
        |(name, value): (&String, &String)| format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""));
    Arc::new((name, labels.iter().map(label).collect::<Vec<_>>().join(",")))
}

impl Transport for Endpoint {
    fn open(&mut self) -> io::Result<()> {
        if let Some(mut listener) = self.listener.take() {
            listener.bind()?;
            ccrt_network::runtime()?.spawn(listener.serve(self.page.clone(), self.stopper.subscribe()));
        }
        Ok(())
    }

    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut gauges = self.page.gauges();
        let now = Instant::now();
        if now >= self.next_sweep {
            gauges.retain(|_, (_, updated)| now - *updated < self.page.lifetime);
            self.next_sweep = now + self.page.lifetime / 2;
        }
        Ok(self.samples.decode(parcel, key, |key, value, _| {
            let has_room = gauges.len() < MAX_SERIES || gauges.contains_key(key);
            has_room.then(|| gauges.insert(key.clone(), (value, now))).is_some()
        }))
    }
}

impl Page {
    fn gauges(&self) -> MutexGuard<'_, Gauges> {
        lock(&self.gauges)
    }

    fn render(&self) -> Result<String, std::fmt::Error> {
        let gauges = self.gauges();
        let now = Instant::now();
        let mut text = String::new();
        let mut previous = "";
        for (key, (value, _)) in gauges.iter().filter(|(_, (_, updated))| now - *updated < self.lifetime) {
            let (name, labels) = &**key;
            if std::mem::replace(&mut previous, name) != name {
                writeln!(text, "# TYPE {name} gauge")?;
            }
            writeln!(text, "{name}{{{labels}}} {value:?}")?;
        }
        Ok(text)
    }
}

impl Handler for Page {
    async fn handle(&self, request: &mut Request) -> Response {
        if ![self.path.as_str(), "/metrics"].contains(&request.uri().path()) {
            return reply(StatusCode::NOT_FOUND, format!("the metrics are at {}\n", self.path));
        }
        // A relay's page takes long enough to hold up the receivers.
        let page = tokio::task::block_in_place(|| self.render()).unwrap_or_default();
        reply_as("text/plain; version=0.0.4; charset=utf-8", StatusCode::OK, page)
    }
}
