//! The public interface of an open store, which starts and stops the store's three threads.
//!
//! Each write goes to a log. A *checkpoint* saves the samples in memory as *snapshots*, one file for each host, so that
//! the log can be truncated. cc-metric-store is the ClusterCockpit program that this store replaces.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};

use ccrt_pipeline::{HostedChain, ModuleHost};
use ccrt_system::lock;

use crate::archive::ParquetArchive;
use crate::cc_metric_store;
use crate::disk::{SampleLog, SyncCallback, SyncRequester, snapshot};
use crate::error::StoreUnavailable;
use crate::ingest::{IngestWorker, QueuedWrite, WriteBatch, WriteCallback, WriteOutcome};
use crate::maintenance::{MaintenanceTask, MaintenanceWorker};
use crate::memory::{HostTree, is_valid_step};
use crate::options::{CheckpointFormat, StoreOptions};
use crate::pending::PendingResult;
use crate::query::{self, HealthRequest, NodeHealth, QueryReply, QueryRequest, QueryTooLarge};
use crate::running_jobs::RunningJobs;
use crate::state::StoreState;
use crate::status::StoreStatus;

/// The optional extensions that a store is opened with: rules for its input, and a lookup of the hosts that run jobs.
#[derive(Default)]
pub struct StoreHooks {
    /// The rules and modules that every written message passes through. With `None`, messages stay as they are.
    pub rules: Option<HostedChain>,
    /// The lookup that says which hosts keep their samples beyond the retention. With `None`, no host does.
    pub running_jobs: Option<Box<dyn RunningJobs>>,
}

/// The threads of an open store, and the channels to them. A thread ends when its channel is dropped.
struct StoreThreads {
    writes: Sender<QueuedWrite>,
    maintenance_tasks: Sender<MaintenanceTask>,
    ingest: JoinHandle<()>,
    /// The thread that syncs the log. Its channel belongs to the ingest thread, so it ends after that one.
    sync: JoinHandle<()>,
    maintenance: JoinHandle<()>,
}

/// An open database of time series, which takes line protocol and answers queries.
///
/// It may be shared between threads. Dropping it loses nothing that was acknowledged.
pub struct MetricStore {
    pub(crate) state: Arc<StoreState>,
    /// The running threads. `None` means that the store has been closed.
    threads: Mutex<Option<StoreThreads>>,
    /// The host of the rules' modules. The ingest thread owns it, so that it ends when the store is closed.
    /// `None` means that the store has no rules.
    module_host: Option<Weak<dyn ModuleHost>>,
}

impl MetricStore {
    /// Locks the data directory, loads it, and starts the store's threads.
    ///
    /// The snapshots are loaded first, then the log, and then any of cc-metric-store's files that are new.
    pub fn open(options: StoreOptions, hooks: StoreHooks) -> io::Result<Self> {
        for (name, metric) in &options.metrics {
            if !is_valid_step(metric.frequency) {
                return Err(io::Error::other(format!("the frequency of {name} isn't between a second and a year")));
            }
        }

        let log = Arc::new(SampleLog::open(&options)?);
        let tree = HostTree::default();
        snapshot::load_all(&tree, &options)?;
        log.replay(&tree, &options)?;
        let imported_files = cc_metric_store::import(&tree, &options)?;
        let archive = match &options.archive {
            Some(folder) => Some(ParquetArchive::open(folder)?),
            None => None,
        };
        let state = Arc::new(StoreState::new(options, tree, archive));

        let module_host = hooks.rules.as_ref().map(|rules| Arc::downgrade(&rules.host()));
        let ingest = IngestWorker::new(state.clone(), log.clone(), hooks.rules);
        let maintenance = MaintenanceWorker::new(state.clone(), log.clone(), imported_files, hooks.running_jobs);
        let threads = StoreThreads::start(ingest, log, maintenance)?;
        Ok(Self { state, threads: Mutex::new(Some(threads)), module_host })
    }

    /// Returns the interface through which the WebAssembly modules of the store's rules are managed.
    ///
    /// `None` means that the store has no rules (the configuration key `process_messages`), or has been closed.
    pub fn module_host(&self) -> Option<Arc<dyn ModuleHost>> {
        self.module_host.as_ref()?.upgrade()
    }

    /// Stores lines. The result comes once their samples are synced to disk.
    ///
    /// After an error some of the lines may be stored, and writing them again does no harm.
    pub fn write(&self, batch: WriteBatch) -> PendingResult<WriteOutcome> {
        let (result_sender, pending) = PendingResult::channel();
        let on_written: WriteCallback = Box::new(move |written| match written {
            Ok(outcome) => {
                let on_synced: SyncCallback = Box::new(move |synced| {
                    let _ = result_sender.send(synced.map(|()| outcome));
                });
                Some(on_synced)
            }
            Err(failure) => {
                let _ = result_sender.send(Err(failure));
                None
            }
        });
        self.submit(batch, on_written);
        pending
    }

    /// Queues a write for the ingest thread. Returns false, and drops `on_written`, if the store has stopped.
    pub(crate) fn submit(&self, batch: WriteBatch, on_written: WriteCallback) -> bool {
        match &*lock(&self.threads) {
            Some(threads) => threads.writes.send(QueuedWrite { batch, on_written }).is_ok(),
            None => false,
        }
    }

    /// Answers queries from memory and the archive. The work is done on the caller's thread.
    pub fn query(&self, request: &QueryRequest) -> Result<QueryReply, QueryTooLarge> {
        query::answer_request(&self.state, request)
    }

    /// Returns for each requested node which metrics are missing or stale.
    pub fn health(&self, request: &HealthRequest) -> BTreeMap<String, NodeHealth> {
        query::check_health(&self.state.tree, request)
    }

    /// Returns the store's counts and sizes. This looks at every chunk, and so takes a moment.
    pub fn status(&self) -> StoreStatus {
        StoreStatus::collect(&self.state)
    }

    /// Evicts the samples before `time` from memory, and moves them to the archive if there is one.
    ///
    /// Only the series below `paths` are affected. Each path is a cluster, a host and levels, or the start of such a
    /// list. The result counts the freed buffers of 512 values, as cc-metric-store does.
    pub fn free(&self, paths: Vec<Vec<String>>, time: i64) -> PendingResult<usize> {
        self.run_maintenance(move |worker| worker.free(&paths, time))
    }

    /// Applies the retention at once. The result counts the freed buffers of 512 values.
    pub fn clean_up(&self) -> PendingResult<usize> {
        self.run_maintenance(MaintenanceWorker::clean_up)
    }

    /// Writes the snapshots at once, and empties the log.
    pub fn checkpoint(&self) -> PendingResult<()> {
        self.run_maintenance(MaintenanceWorker::checkpoint)
    }

    /// Writes what memory holds as cc-metric-store's files, and returns the number of hosts.
    ///
    /// `folder` must be new or empty.
    pub fn export(&self, folder: &Path, format: CheckpointFormat) -> io::Result<usize> {
        cc_metric_store::export(&self.state.tree, &self.state.options, folder, format)
    }

    /// Finishes the writes in progress and makes a checkpoint, so that the next start is quick.
    ///
    /// Afterwards the data directory is free for another store, and only reads work.
    pub fn close(&self) -> Result<(), StoreUnavailable> {
        let Some(threads) = lock(&self.threads).take() else { return Ok(()) };
        let makes_checkpoint = true;
        threads.stop(makes_checkpoint)
    }

    /// Queues `work` for the maintenance thread.
    fn run_maintenance<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut MaintenanceWorker) -> io::Result<T> + Send + 'static,
    ) -> PendingResult<T> {
        let (task, pending) = maintenance_task(work);
        if let Some(threads) = &*lock(&self.threads) {
            let _ = threads.maintenance_tasks.send(task);
        }
        pending
    }
}

impl Drop for MetricStore {
    fn drop(&mut self) {
        let Some(threads) = lock(&self.threads).take() else { return };
        let makes_checkpoint = false;
        let _ = threads.stop(makes_checkpoint);
    }
}

impl StoreThreads {
    fn start(ingest: IngestWorker, log: Arc<SampleLog>, maintenance: MaintenanceWorker) -> io::Result<Self> {
        let (writes, write_receiver) = mpsc::channel();
        let (syncs, serve_syncs) = SyncRequester::new(log);
        let (maintenance_tasks, task_receiver) = mpsc::channel();
        Ok(Self {
            writes,
            maintenance_tasks,
            ingest: spawn_named("store-ingest", move || ingest.run(write_receiver, &syncs))?,
            sync: spawn_named("store-sync", serve_syncs)?,
            maintenance: spawn_named("store-keeper", move || maintenance.run(&task_receiver))?,
        })
    }

    /// Lets the threads finish their queued work, and waits for them.
    ///
    /// If `makes_checkpoint` is true, a checkpoint follows the last write.
    fn stop(self, makes_checkpoint: bool) -> Result<(), StoreUnavailable> {
        drop(self.writes);
        let _ = self.ingest.join();
        let _ = self.sync.join();

        let mut result = Ok(());
        if makes_checkpoint {
            let (task, pending) = maintenance_task(MaintenanceWorker::checkpoint);
            let _ = self.maintenance_tasks.send(task);
            result = pending.wait();
        }

        drop(self.maintenance_tasks);
        if self.maintenance.join().is_err() {
            return Err(StoreUnavailable::stopped());
        }
        result
    }
}

fn spawn_named(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(work)
}

/// Returns a task that does `work`, and the task's result. If the task is dropped, the store counts as stopped.
fn maintenance_task<T: Send + 'static>(
    work: impl FnOnce(&mut MaintenanceWorker) -> io::Result<T> + Send + 'static,
) -> (MaintenanceTask, PendingResult<T>) {
    let (result_sender, pending) = PendingResult::channel();
    let task: MaintenanceTask = Box::new(move |worker| {
        let result = work(worker).map_err(|error| StoreUnavailable(error.to_string()));
        let _ = result_sender.send(result);
    });
    (task, pending)
}
