//! What uploads cost a relay: the pause of a swap, and the admin API while nobody uses it.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ccrt_api::{AdminClient, TapRequest, UploadMetadata, digest_of};
use serde_json::{Value, json};

use crate::daemon::{Relay, Sender, wait_for};
use crate::measure::{Bench, median};
use crate::workload::{NODE_LINES, REQUEST_LINES, STANDARD_NODES, standard};

const TURNS: usize = 21;
const IDLE: Duration = Duration::from_secs(5);

fn client(relay: &Relay) -> Result<AdminClient> {
    let client = AdminClient::new(&relay.folder.join("admin.sock").to_string_lossy(), None, None)?;
    wait_for("the admin API", || client.status().ok()).map(|_| client)
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    pause(bench)?;
    idle_api(bench)
}

/// The standard rules run as an uploaded module, which has to plan every series anew.
fn pause(bench: &mut Bench) -> Result<()> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guests/builtin/components/rules.wasm");
    let code = std::fs::read(&path)?;
    let interval = standard(STANDARD_NODES, 1, NODE_LINES)?;
    let relay = Relay::start(bench, bench.runtime(), |config| {
        config["modules"] = json!({"m": {"path": path, "config": config["router"].take()}});
        config["router"] = json!({"process_messages": {"modules": ["m"]}});
        config["admin"] = json!({"socket": "admin.sock"});
    })?;
    let client = client(&relay)?;
    let mut sender = Sender::connect(relay.port)?;
    let mut waits = || {
        interval
            .iter()
            .map(|body| (Instant::now(), sender.post(body)))
            .map(|(began, sent)| sent.map(|()| began.elapsed().as_secs_f64()))
            .collect::<Result<Vec<_>>>()
    };
    let mut runs: [Vec<f64>; 4] = Default::default();
    for _ in 0..TURNS {
        client.push("m", &UploadMetadata { digest: digest_of(&code), ..UploadMetadata::default() }, &code)?;
        let after = waits()?;
        let usual = waits()?;
        let figures = [after[0], median(usual.clone()), after.iter().sum(), usual.iter().sum()];
        for (runs, figure) in runs.iter_mut().zip(figures) {
            runs.push(figure);
        }
    }
    let [first, request, planning, interval] = runs.map(median);
    bench.report("the request that meets a swap waits longer by", (first - request) * 1e3, "ms", None);
    bench.report("the same, beside a usual request of 200 lines", first / request, "x", None);
    bench.report("the interval after a swap, which plans 20,000 series", planning / interval, "x", None);
    Ok(())
}

fn idle_api(bench: &mut Bench) -> Result<()> {
    let bodies = standard(STANDARD_NODES, 20, REQUEST_LINES)?;
    let mut ratios = Vec::new();
    let mut idle = 0.0;
    // Each turn has new processes, since where their memory lies makes more of a difference.
    for turn in 0..TURNS {
        let with_api = |config: &mut Value| config["admin"] = json!({"socket": "admin.sock"});
        let relays = [Relay::start(bench, bench.runtime(), |_| {})?, Relay::start(bench, bench.runtime(), with_api)?];
        let client = client(&relays[1])?;
        let tap = TapRequest { stage: "router".into(), ..TapRequest::default() };
        let tapping = std::thread::spawn(move || client.tap(&tap, |_| false));
        for _ in (0..100).take_while(|_| !tapping.is_finished()) {
            for relay in relays.iter() {
                relay.pass_on(&bodies).map(drop)?;
            }
        }
        ensure!(tapping.is_finished() && matches!(tapping.join(), Ok(Ok(_))), "the tap hasn't come and left");
        let mut cpu = [0.0; 2];
        for index in [0, 1, 1, 0].map(|index| index ^ (turn % 2)) {
            cpu[index] += relays[index].pass_on(&bodies)?;
        }
        ratios.push(cpu[1] / cpu[0]);
        if turn == 0 {
            let before = [relays[0].process.cpu()?, relays[1].process.cpu()?];
            std::thread::sleep(IDLE);
            idle = (relays[1].process.cpu()? - before[1]) - (relays[0].process.cpu()? - before[0]);
        }
    }
    bench.report("relaying with the admin API, after a tap has left: CPU", median(ratios), "x", Some(1.05));
    bench.report("idling with it: more CPU in each second", idle / IDLE.as_secs_f64() * 1e6, "us", Some(50.0));
    Ok(())
}
