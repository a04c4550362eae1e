//! Keeps a node's modules in line with its fleet's orders, and reports what they run.
//!
//! A fleet is a group of agents whose WebAssembly modules an operator manages together, through the message broker
//! NATS. An order is a signed record that says which versions of one module the nodes are to run. A report is a node's
//! record of what it runs, which it repeats as a heartbeat.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ccrt_api::fleet::{FleetConfig, FleetReport, FleetStore, HEARTBEAT};
use ccrt_network::{ShutdownSignal, ShutdownTrigger};
use ccrt_pipeline::ModuleHost;
use ccrt_system::FailureLog;
use futures_util::StreamExt;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::order_task::OrderTask;

/// The time between two checks of the modules' status, so that a change such as an automatic rollback is soon reported.
const POLL_PERIOD: Duration = Duration::from_secs(1);

/// The time that shutdown waits for the last report to be sent.
const LAST_REPORT_TIMEOUT: Duration = Duration::from_secs(1);

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(2);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);

/// An order that has been carried out is checked again this often, since a reload may add its module or its key.
const RECHECK_PERIOD: Duration = Duration::from_secs(60);

/// A handle to the background task that follows a fleet's orders. Dropping it sends a last report and leaves the fleet.
pub struct FleetMembership {
    /// The trigger that ends `task` when it is dropped. It is `None` only while the membership is being dropped.
    shutdown: Option<ShutdownTrigger>,
    task: JoinHandle<()>,
}

impl FleetMembership {
    /// Makes the modules of `modules` follow the fleet's orders. NATS needn't be up yet.
    ///
    /// The node is called `hostname` in the fleet, unless the configuration gives it another name.
    pub fn join(fleet: FleetConfig, hostname: &str, modules: Arc<dyn ModuleHost>) -> std::io::Result<Self> {
        let member = FleetMember {
            node: fleet.node.clone().unwrap_or_else(|| hostname.into()),
            fleet,
            host: modules,
            orders: HashMap::new(),
            problems: BTreeMap::new(),
            last_report: FleetReport::default(),
            connection_log: FailureLog::default(),
        };
        let shutdown = ShutdownTrigger::default();
        let task = ccrt_network::runtime()?.spawn(member.run(shutdown.subscribe()));
        Ok(Self { shutdown: Some(shutdown), task })
    }
}

impl Drop for FleetMembership {
    fn drop(&mut self) {
        self.shutdown = None;
        if let Ok(runtime) = ccrt_network::runtime() {
            // Without its last report, the node counts as gone once its heartbeat is overdue.
            let _ = runtime.block_on(async { timeout(LAST_REPORT_TIMEOUT, &mut self.task).await });
        }
    }
}

/// The latest order for one module, and the schedule for carrying it out.
struct ReceivedOrder {
    /// The signed order as NATS has stored it. It is verified each time that it is carried out.
    json: Arc<[u8]>,
    /// The moment of the next attempt or check.
    due: Instant,
    failures_in_a_row: u32,
}

/// The state of the background task that carries out the fleet's orders on this node, and sends its reports.
struct FleetMember {
    fleet: FleetConfig,
    /// This node's name in the fleet.
    node: String,
    /// The agent, whose modules the orders change.
    host: Arc<dyn ModuleHost>,
    /// The latest order, by module.
    orders: HashMap<String, ReceivedOrder>,
    /// For each module whose order couldn't be carried out, the reason.
    problems: BTreeMap<String, String>,
    last_report: FleetReport,
    connection_log: FailureLog,
}

impl FleetMember {
    /// Connects, and reconnects after each failure, until the shutdown.
    async fn run(mut self, shutdown: ShutdownSignal) {
        while let Err(failure) = self.run_connection(&shutdown).await {
            self.connection_log.report("fleet", Some(failure));
            shutdown.unless_requested(sleep(retry_delay(self.connection_log.failures_in_a_row()))).await;
        }
    }

    /// Works with one connection. `Ok` means that the shutdown has come.
    async fn run_connection(&mut self, shutdown: &ShutdownSignal) -> Result<(), String> {
        let Some(connected) = shutdown.unless_requested(FleetStore::connect(&self.fleet)).await else { return Ok(()) };
        let store = connected?;
        if let Some(result) = shutdown.unless_requested(self.follow_orders(&store)).await {
            return result;
        }
        // The agent stops whether or not this report arrives.
        let _ = store.put_report(&FleetReport { has_stopped: true, ..self.last_report.clone() }).await;
        Ok(())
    }

    /// Carries out orders and sends reports, until the connection fails.
    async fn follow_orders(&mut self, store: &FleetStore) -> Result<(), String> {
        let mut new_orders = store.watch_orders().await?;
        let failure = None;
        self.connection_log.report("fleet", failure);
        let mut next_heartbeat = Instant::now();
        let mut next_poll = Instant::now();
        let mut latest_order_time = Instant::now();
        loop {
            tokio::select! {
                order = new_orders.next() => {
                    let received = order.ok_or("the watch on the orders has ended")?;
                    let (module, json) = received?;
                    latest_order_time = Instant::now();
                    let order = ReceivedOrder { json: json.into(), due: latest_order_time, failures_in_a_row: 0 };
                    self.orders.insert(module, order);
                }
                () = sleep_until(next_poll) => next_poll = Instant::now() + POLL_PERIOD,
            }
            self.carry_out_due_orders(store).await?;

            let report = self.current_report().await?;
            if report != self.last_report || Instant::now() >= next_heartbeat {
                store.put_report(&report).await?;
                self.last_report = report;
                // Heartbeats are frequent soon after an order, because its operator waits for them.
                // The pause is a quarter of the order's age, up to `HEARTBEAT`.
                next_heartbeat = Instant::now() + HEARTBEAT.min(latest_order_time.elapsed() / 4);
            }
        }
    }

    async fn current_report(&self) -> Result<FleetReport, String> {
        let host = self.host.clone();
        let modules = spawn_blocking(move || host.module_statuses()).await.map_err(|error| error.to_string())?;
        // NATS supplies the time, so two reports of the same state are equal.
        Ok(FleetReport { problems: self.problems.clone(), time: 0, ..FleetReport::new(self.node.clone(), modules) })
    }

    async fn carry_out_due_orders(&mut self, store: &FleetStore) -> Result<(), String> {
        for (module, order) in &mut self.orders {
            if order.due > Instant::now() {
                continue;
            }
            let task = OrderTask {
                fleet: self.fleet.name.clone(),
                node: self.node.clone(),
                module: module.clone(),
                json: order.json.clone(),
                store: store.clone(),
                host: self.host.clone(),
            };
            let outcome = spawn_blocking(move || task.run()).await.map_err(|error| error.to_string())?;
            match outcome {
                Ok(()) => {
                    order.failures_in_a_row = 0;
                    order.due = Instant::now() + RECHECK_PERIOD;
                    self.problems.remove(module);
                }
                Err(problem) => {
                    order.failures_in_a_row = order.failures_in_a_row.saturating_add(1);
                    order.due = Instant::now() + retry_delay(order.failures_in_a_row);
                    if self.problems.get(module) != Some(&problem) {
                        tracing::warn!("module {module}: can't carry out the fleet's order: {problem}");
                        self.problems.insert(module.clone(), problem);
                    }
                }
            }
        }
        Ok(())
    }
}

fn retry_delay(failures_in_a_row: u32) -> Duration {
    let growth_factor = 2;
    ccrt_system::backoff(failures_in_a_row, FIRST_RETRY_DELAY, growth_factor, MAX_RETRY_DELAY)
}
