//! Reports the node's uptime. It needs the grant `{"files": ["/proc/uptime"]}`.

use ccrt_guest::{Collector, Config, Guest, Message, Problem, Results, files};

pub struct Uptime;

impl Guest for Uptime {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self)
    }
}

impl Collector for Uptime {
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>> {
        let seconds: f64 = files::read_text("/proc/uptime")?.split(' ').next().unwrap_or_default().parse()?;
        let uptime = Message::metric("uptime", seconds, results.time());
        results.push(uptime.with_tag("type", "node").with_meta("unit", "s"));
        Ok(())
    }
}

ccrt_guest::export!(Uptime: Collector);
