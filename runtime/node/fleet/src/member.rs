//! An agent's part: it carries out orders, and reports.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ccrt_api::fleet::{Bus, FleetConfig, FleetOrder, FleetReport, HEARTBEAT};
use ccrt_auth::Signed;
use ccrt_network::{ShutdownSignal, ShutdownTrigger};
use ccrt_pipeline::ModuleHost;
use futures_util::StreamExt;
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// How often the slots are looked at.
const TICK: Duration = Duration::from_secs(1);

/// The first pause after a failure, and the longest.
const RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// An agent's membership, which ends when this is dropped.
pub struct FleetMembership(Option<(ShutdownTrigger, JoinHandle<()>)>);

impl Drop for FleetMembership {
    fn drop(&mut self) {
        if let (Some((stopper, task)), Ok(runtime)) = (self.0.take(), ccrt_network::runtime()) {
            drop(stopper);
            // Without its last report, the node counts as gone once its heartbeat is overdue.
            let _ = runtime.block_on(async { timeout(TICK, task).await });
        }
    }
}

struct Member {
    fleet: FleetConfig,
    node: String,
    control: Arc<dyn ModuleHost>,
    /// By module, as they are stored.
    orders: HashMap<String, Wish>,
    problems: BTreeMap<String, String>,
    /// The latest that was sent.
    report: FleetReport,
    /// Why NATS is out of reach, as far as the operator has been told.
    failure: Option<String>,
}

struct Wish {
    text: Arc<[u8]>,
    /// When to carry it out, or to make sure that it still is.
    due: Instant,
    failures: u32,
}

fn pause(failures: u32) -> Duration {
    ccrt_system::backoff(failures.saturating_add(1), RETRY, 2, LONGEST_RETRY)
}

impl FleetMembership {
    /// Lets an agent on `host` follow the fleet's orders. NATS needn't be up.
    pub fn join(fleet: FleetConfig, host: &str, control: Arc<dyn ModuleHost>) -> std::io::Result<FleetMembership> {
        let node = fleet.node.clone().unwrap_or_else(|| host.into());
        let stopper = ShutdownTrigger::default();
        let (orders, problems, report, failure) = Default::default();
        let member = Member { fleet, node, control, orders, problems, report, failure };
        let task = ccrt_network::runtime()?.spawn(member.run(stopper.subscribe()));
        Ok(FleetMembership(Some((stopper, task))))
    }
}

impl Member {
    async fn run(mut self, stop: ShutdownSignal) {
        let mut failures = 0;
        while let Err(failure) = self.attend(&stop).await {
            failures = if self.failure.is_some() { failures + 1 } else { 0 };
            if self.failure.replace(failure.clone()).as_ref() != Some(&failure) {
                tracing::warn!("fleet: {failure}");
            }
            stop.unless_requested(sleep(pause(failures))).await;
        }
    }

    /// Works with one connection, until the stop or a failure.
    async fn attend(&mut self, stop: &ShutdownSignal) -> Result<(), String> {
        let Some(bus) = stop.unless_requested(Bus::connect(&self.fleet)).await.transpose()? else { return Ok(()) };
        match stop.unless_requested(self.follow(&bus)).await {
            Some(failure) => failure,
            None => bus.put_report(&FleetReport { has_stopped: true, ..self.report.clone() }).await.or(Ok(())),
        }
    }

    async fn follow(&mut self, bus: &Bus) -> Result<(), String> {
        let mut orders = bus.watch_orders().await?;
        let [mut heartbeat, mut tick, mut latest_order] = [Instant::now(); 3];
        if self.failure.take().is_some() {
            tracing::info!("fleet: works again");
        }
        loop {
            tokio::select! {
                order = orders.next() => {
                    let (name, text) = order.ok_or("the watch on the orders has ended")??;
                    self.orders.insert(name, Wish { text: text.into(), due: Instant::now(), failures: 0 });
                    latest_order = Instant::now();
                }
                () = sleep_until(tick) => tick = Instant::now() + TICK,
            }
            self.carry_out_what_is_due(bus).await?;
            let control = self.control.clone();
            let modules = spawn_blocking(move || control.module_statuses()).await.map_err(|error| error.to_string())?;
            // NATS supplies the time.
            let report = FleetReport {
                problems: self.problems.clone(),
                time: 0,
                ..FleetReport::new(self.node.clone(), modules)
            };
            if report != self.report || Instant::now() >= heartbeat {
                bus.put_report(&report).await?;
                // Soon after an order, its operator waits for signs of life.
                self.report = report;
                heartbeat = Instant::now() + HEARTBEAT.min(latest_order.elapsed() / 4);
            }
        }
    }

    async fn carry_out_what_is_due(&mut self, bus: &Bus) -> Result<(), String> {
        for (name, wish) in self.orders.iter_mut().filter(|(_, wish)| wish.due <= Instant::now()) {
            let task = Task {
                fleet: self.fleet.name.clone(),
                node: self.node.clone(),
                name: name.clone(),
                text: wish.text.clone(),
                bus: bus.clone(),
            };
            let control = self.control.clone();
            match spawn_blocking(move || task.carry_out(control.as_ref())).await.map_err(|error| error.to_string())? {
                Ok(()) => {
                    // A reload may bring its slot, or its key.
                    wish.due = Instant::now() + LONGEST_RETRY;
                    wish.failures = 0;
                    self.problems.remove(name);
                }
                Err(problem) => {
                    (wish.due, wish.failures) = (Instant::now() + pause(wish.failures), wish.failures + 1);
                    if self.problems.insert(name.clone(), problem.clone()).as_ref() != Some(&problem) {
                        tracing::warn!("module {name}: can't carry out the fleet's order: {problem}");
                    }
                }
            }
        }
        Ok(())
    }
}

struct Task {
    fleet: String,
    node: String,
    name: String,
    text: Arc<[u8]>,
    bus: Bus,
}

impl Task {
    /// An order for a module that this node hasn't is none of its business.
    fn carry_out(&self, control: &dyn ModuleHost) -> Result<(), String> {
        let modules = control.modules().read();
        let Ok(slot) = modules.deployment(&self.name) else { return Ok(()) };
        let signed: Signed = serde_json::from_slice(&self.text).map_err(|_| "it isn't signed")?;
        let order: FleetOrder = signed.verify(modules.trusted_keys()).map_err(|error| error.to_string())?;
        if (&order.fleet, &order.name) != (&self.fleet, &self.name) {
            return Err(format!("it was signed for the module {} of the fleet {}", order.name, order.fleet));
        } else if order.sequence < slot.status().order {
            return Err("it is older than one that this node has carried out".into());
        }
        let fetch =
            |release: &ccrt_api::Release| Handle::current().block_on(self.bus.get_code(&self.name, &release.digest));
        let by = format!("{} (fleet)", ccrt_network::excerpt(order.by.as_bytes()));
        slot.obey(order.sequence, order.releases_for(&self.node), fetch, &by).map_err(|refusal| refusal.to_string())
    }
}
