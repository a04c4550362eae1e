//! Measures what uploads cost a relay: the pause while a module is swapped, and the admin API while nobody uses it.
//!
//! A relay is an agent that receives lines and sends them on. To swap a module is to replace its WebAssembly code
//! while the agent runs. A tap streams a copy of the messages to a client of the admin API.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ccrt_api::{AdminClient, TapRequest, UploadMetadata, digest_of};
use serde_json::json;

use crate::measure::median;
use crate::relay_process::{RelayProcess, RelaySender};
use crate::run::BenchmarkRun;
use crate::support::wait_until;
use crate::workload::{NODE_LINES, REQUEST_LINES, STANDARD_NODES, WorkloadBody, standard_bodies};

/// The number of times that each measurement is repeated.
const SWAP_ROUNDS: usize = 21;

/// The time for which the relays are measured without any traffic.
const IDLE_TIME: Duration = Duration::from_secs(5);

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    measure_pause(bench)?;
    measure_unused_api(bench)
}

/// Times the requests after an upload. The uploaded module is the standard rules, which must examine each series anew.
fn measure_pause(bench: &mut BenchmarkRun) -> Result<()> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guests/builtin/components/rules.wasm");
    let code = std::fs::read(&path)?;
    let interval_count = 1;
    let interval = standard_bodies(STANDARD_NODES, interval_count, NODE_LINES)?;
    let relay = RelayProcess::start_edited(bench, bench.runtime(), |config| {
        config["modules"] = json!({"m": {"path": path, "config": config["router"].take()}});
        config["router"] = json!({"process_messages": {"modules": ["m"]}});
        config["admin"] = json!({"socket": "admin.sock"});
    })?;
    let client = connect_to_admin_api(&relay)?;
    let mut sender = relay.connect()?;

    let mut first_requests = Vec::new();
    let mut usual_requests = Vec::new();
    let mut first_intervals: Vec<f64> = Vec::new();
    let mut usual_intervals: Vec<f64> = Vec::new();
    for _ in 0..SWAP_ROUNDS {
        client.push("m", &UploadMetadata { digest: digest_of(&code), ..UploadMetadata::default() }, &code)?;
        let after_swap = time_requests(&mut sender, &interval)?;
        let usual = time_requests(&mut sender, &interval)?;

        first_requests.push(after_swap[0]);
        first_intervals.push(after_swap.iter().sum());
        usual_intervals.push(usual.iter().sum());
        usual_requests.push(median(usual));
    }

    let first_request = median(first_requests);
    let usual_request = median(usual_requests);
    let interval_ratio = median(first_intervals) / median(usual_intervals);
    bench.report("the request that meets a swap waits longer by", (first_request - usual_request) * 1e3, "ms", None);
    bench.report("the same, beside a usual request of 200 lines", first_request / usual_request, "x", None);
    bench.report("the interval after a swap, which plans 20,000 series", interval_ratio, "x", Some(3.0));
    Ok(())
}

/// Posts the bodies, and returns the seconds that each request took.
fn time_requests(sender: &mut RelaySender, bodies: &[WorkloadBody]) -> Result<Vec<f64>> {
    let mut seconds = Vec::new();
    for body in bodies {
        let began = Instant::now();
        sender.post(body)?;
        seconds.push(began.elapsed().as_secs_f64());
    }
    Ok(seconds)
}

/// Compares a relay without the admin API with one whose API has served a tap, and is then left alone.
fn measure_unused_api(bench: &mut BenchmarkRun) -> Result<()> {
    let intervals = 20;
    let bodies = standard_bodies(STANDARD_NODES, intervals, REQUEST_LINES)?;
    let mut ratios = Vec::new();
    let mut extra_idle_cpu = 0.0;

    // Each round has new processes, since the place where their memory lies makes more of a difference than the API.
    for round in 0..SWAP_ROUNDS {
        let without_api = RelayProcess::start(bench, bench.runtime())?;
        let with_api = RelayProcess::start_edited(bench, bench.runtime(), |config| {
            config["admin"] = json!({"socket": "admin.sock"});
        })?;
        tap_once(&without_api, &with_api, &bodies)?;

        // The order of the turns is symmetric, and is inverted in every second round.
        let relays = [&without_api, &with_api];
        let order = if round.is_multiple_of(2) { [0, 1, 1, 0] } else { [1, 0, 0, 1] };
        let mut cpu_seconds = [0.0; 2];
        for index in order {
            cpu_seconds[index] += relays[index].forward(&bodies)?;
        }
        let [cpu_without_api, cpu_with_api] = cpu_seconds;
        ratios.push(cpu_with_api / cpu_without_api);

        if round == 0 {
            let difference_before = with_api.process.cpu_seconds()? - without_api.process.cpu_seconds()?;
            std::thread::sleep(IDLE_TIME);
            let difference_after = with_api.process.cpu_seconds()? - without_api.process.cpu_seconds()?;
            extra_idle_cpu = difference_after - difference_before;
        }
    }

    bench.report("relaying with the admin API, after a tap has left: CPU", median(ratios), "x", Some(1.05));
    let extra_microseconds = extra_idle_cpu / IDLE_TIME.as_secs_f64() * 1e6;
    bench.report("idling with it: more CPU in each second", extra_microseconds, "us", Some(50.0));
    Ok(())
}

/// Opens a tap on `with_api` that leaves at its first output. Until then, both relays get the same traffic.
fn tap_once(without_api: &RelayProcess, with_api: &RelayProcess, bodies: &[WorkloadBody]) -> Result<()> {
    let client = connect_to_admin_api(with_api)?;
    let request = TapRequest { stage: "router".into(), ..TapRequest::default() };
    // The callback's `false` ends the tap.
    let tap_thread = std::thread::spawn(move || client.tap(&request, |_| false));

    for _ in 0..100 {
        if tap_thread.is_finished() {
            break;
        }
        without_api.forward(bodies)?;
        with_api.forward(bodies)?;
    }
    ensure!(tap_thread.is_finished() && matches!(tap_thread.join(), Ok(Ok(_))), "the tap hasn't come and left");
    Ok(())
}

/// Returns a client of the relay's admin API, once the API answers.
fn connect_to_admin_api(relay: &RelayProcess) -> Result<AdminClient> {
    let client = AdminClient::new(&relay.folder.join("admin.sock").to_string_lossy(), None, None)?;
    wait_until("the admin API", || client.status().is_ok())?;
    Ok(client)
}
