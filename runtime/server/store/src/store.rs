//! The engine as others see it, and the life of its three threads.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::thread::{Builder, JoinHandle};

use ccrt_pipeline::{HostedChain, ModuleHost};
use ccrt_system::lock;
use tokio::sync::oneshot;

use crate::archive::Archive;
use crate::disk::{Journal, Waiter, snapshot};
use crate::ingest::{Ingest, Respond};
use crate::keeper::{Chore, Keeper};
use crate::memory::{MAX_STEP, Tree};
use crate::status::Counters;
use crate::{
    CheckpointFormat, HealthRequest, NodeHealth, QueryReply, QueryRequest, QueryTooLarge, RunningJobs, StoreOptions,
    StoreStatus, WriteBatch, WriteOutcome, query, reference,
};

/// Why the store can't do something now. The same request may work later.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StoreUnavailable(pub(crate) String);

/// What a store's owner adds to it.
#[derive(Default)]
pub struct StoreHooks {
    /// For what is written.
    pub rules: Option<HostedChain>,
    /// Says which hosts keep their samples beyond the retention.
    pub running_jobs: Option<Box<dyn RunningJobs>>,
}

/// What all threads read.
pub(crate) struct Shared {
    pub(crate) options: StoreOptions,
    pub(crate) tree: Tree,
    pub(crate) archive: Option<Archive>,
    pub(crate) counters: Counters,
}

struct Running {
    writes: Sender<(WriteBatch, Respond)>,
    chores: Sender<Chore>,
    /// Ingest and sync.
    writers: [JoinHandle<()>; 2],
    keeper: JoinHandle<()>,
}

/// An open store, to be shared between threads. Dropping it loses nothing that was acknowledged.
pub struct MetricStore {
    pub(crate) shared: Arc<Shared>,
    running: Mutex<Option<Running>>,
    module_host: Option<Arc<dyn ModuleHost>>,
}

/// A result that is on its way. Await it, or [`wait`](Self::wait) for it.
#[must_use = "only the result says whether it has happened"]
pub struct PendingResult<T>(oneshot::Receiver<Result<T, StoreUnavailable>>);

fn stopped() -> StoreUnavailable {
    StoreUnavailable("the store has stopped".into())
}

impl<T> PendingResult<T> {
    /// Blocks, and so isn't for a task.
    pub fn wait(self) -> Result<T, StoreUnavailable> {
        self.0.blocking_recv().unwrap_or_else(|_| Err(stopped()))
    }
}

impl<T> Future for PendingResult<T> {
    type Output = Result<T, StoreUnavailable>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|result| result.unwrap_or_else(|_| Err(stopped())))
    }
}

impl MetricStore {
    /// Takes the data directory, and loads our files and then any of the reference's that are new.
    pub fn open(options: StoreOptions, hooks: StoreHooks) -> io::Result<Self> {
        if let Some((name, _)) = options.metrics.iter().find(|(_, metric)| !(1..=MAX_STEP).contains(&metric.frequency))
        {
            return Err(io::Error::other(format!("the frequency of {name} isn't between a second and a year")));
        }
        let journal = Arc::new(Journal::open(&options)?);
        let tree = Tree::default();
        snapshot::load_all(&tree, &options)?;
        journal.replay(&tree, &options)?;
        let ledger = reference::import(&tree, &options)?;
        let archive = options.archive.as_deref().map(Archive::open).transpose()?;
        let shared = Arc::new(Shared { options, tree, archive, counters: Counters::default() });

        let module_host = hooks.rules.as_ref().map(HostedChain::host);
        let ingest = Ingest::new(shared.clone(), journal.clone(), hooks.rules);
        let keeper = Keeper::new(shared.clone(), journal.clone(), ledger, hooks.running_jobs);
        let (writes, written) = mpsc::channel();
        let (waiters, waiting) = mpsc::channel();
        let (chores, due) = mpsc::channel();
        let writers = [
            Builder::new().name("store-ingest".into()).spawn(move || ingest.run(written, &waiters))?,
            Builder::new().name("store-sync".into()).spawn(move || journal.serve(&waiting))?,
        ];
        let keeper = Builder::new().name("store-keeper".into()).spawn(move || keeper.run(&due))?;
        Ok(Self { shared, running: Mutex::new(Some(Running { writes, chores, writers, keeper })), module_host })
    }

    /// Returns the interface through which the modules of the store's rules are uploaded, shadowed and tapped.
    ///
    /// `None` means that the store has no `process_messages`.
    pub fn module_host(&self) -> Option<Arc<dyn ModuleHost>> {
        self.module_host.clone()
    }

    /// Stores lines. The result comes once they are synced. After an error some may be stored, and
    /// writing them again does no harm.
    pub fn write(&self, write: WriteBatch) -> PendingResult<WriteOutcome> {
        let (answer, pending) = oneshot::channel();
        self.submit(
            write,
            Box::new(|result| match result {
                Ok(written) => {
                    Some(Box::new(|synced: Result<(), _>| drop(answer.send(synced.map(|()| written)))) as Waiter)
                }
                Err(failure) => {
                    let _ = answer.send(Err(failure));
                    None
                }
            }),
        );
        PendingResult(pending)
    }

    /// Returns false if the store has stopped.
    pub(crate) fn submit(&self, write: WriteBatch, respond: Respond) -> bool {
        lock(&self.running).as_ref().is_some_and(|running| running.writes.send((write, respond)).is_ok())
    }

    /// Reads memory and the archive, on the caller's thread.
    pub fn query(&self, request: &QueryRequest) -> Result<QueryReply, QueryTooLarge> {
        query::answer(&self.shared, request)
    }

    /// Says for each node which metrics are missing or stale.
    pub fn health(&self, request: &HealthRequest) -> BTreeMap<String, NodeHealth> {
        query::health(&self.shared, request)
    }

    /// Looks at every chunk, and so takes a moment.
    pub fn status(&self) -> StoreStatus {
        StoreStatus::of(&self.shared)
    }

    /// Takes the samples before `time` out of memory, and into the archive if there is one. Each path
    /// is a cluster, a host and levels, or the start of that. The result counts buffers of 512 slots.
    pub fn free(&self, paths: Vec<Vec<String>>, time: i64) -> PendingResult<usize> {
        self.ask(move |keeper| keeper.free(&paths, time))
    }

    /// Applies the retention now.
    pub fn clean_up(&self) -> PendingResult<usize> {
        self.ask(Keeper::clean_up)
    }

    /// Writes the snapshots now, and empties the log.
    pub fn checkpoint(&self) -> PendingResult<()> {
        self.ask(Keeper::checkpoint)
    }

    /// Writes what memory holds as the reference's files, in a folder that is new or empty. Returns
    /// the number of hosts.
    pub fn export(&self, folder: &Path, format: CheckpointFormat) -> io::Result<usize> {
        reference::export(&self.shared.tree, &self.shared.options, folder, format)
    }

    /// Finishes the writes in progress and makes a checkpoint, so that the next start is quick.
    /// Afterwards the data directory is free, and only reads work.
    pub fn close(&self) -> Result<(), StoreUnavailable> {
        self.stop(true)
    }

    fn stop(&self, with_checkpoint: bool) -> Result<(), StoreUnavailable> {
        let Some(Running { writes, chores, writers, keeper }) = lock(&self.running).take() else { return Ok(()) };
        drop(writes);
        for writer in writers {
            drop(writer.join());
        }
        let result = if with_checkpoint { ask(Some(&chores), Keeper::checkpoint).wait() } else { Ok(()) };
        drop(chores);
        keeper.join().map_or_else(|_| Err(stopped()), |()| result)
    }

    fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Keeper) -> io::Result<T> + Send + 'static,
    ) -> PendingResult<T> {
        ask(lock(&self.running).as_ref().map(|running| &running.chores), work)
    }
}

fn ask<T: Send + 'static>(
    chores: Option<&Sender<Chore>>,
    work: impl FnOnce(&mut Keeper) -> io::Result<T> + Send + 'static,
) -> PendingResult<T> {
    let (answer, pending) = oneshot::channel();
    let chore =
        |keeper: &mut Keeper| drop(answer.send(work(keeper).map_err(|error| StoreUnavailable(error.to_string()))));
    // A chore that is dropped says that the store has stopped.
    let _ = chores.map(|chores| chores.send(Box::new(chore)));
    PendingResult(pending)
}

impl Drop for MetricStore {
    fn drop(&mut self) {
        let _ = self.stop(false);
    }
}
