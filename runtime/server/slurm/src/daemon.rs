//! Starts and stops the adapter's threads.
//!
//! A *follower* is the thread that watches one cluster's jobs. The *outbox* is the queue on disk of starts and stops
//! that wait to be sent. A *best-effort* request is one that is neither stored nor retried.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use ccrt_network::ShutdownTrigger;
use tokio::sync::mpsc::{self, Sender};

use crate::best_effort::{BestEffortRequest, send_best_effort_requests};
use crate::config::AdapterConfig;
use crate::discovery::ClusterDiscovery;
use crate::endpoint::HookEndpoint;
use crate::follower::FollowerContext;
use crate::hook_listener::HookListener;
use crate::inbox::FollowerInboxes;
use crate::outbox::Outbox;
use crate::pid_file::PidFile;
use crate::sender::{EventTransport, OutboxSender};
use crate::service::NatsEventPublisher;
use crate::shutdown::InterruptibleWaiter;
use crate::state::StateFolder;

/// The number of best-effort requests that may wait for the job service. Further ones are dropped.
const MAX_WAITING_REQUESTS: usize = 64;

/// The handle of the running Slurm adapter, through which it is stopped.
///
/// The adapter starts whether or not Slurm and the job service answer.
pub struct SlurmAdapter {
    config: Arc<AdapterConfig>,
    /// The trigger that interrupts every thread's wait when it is dropped.
    shutdown: ShutdownTrigger,
    /// The threads that talk to the job service, and the one that starts and joins the followers.
    threads: Vec<JoinHandle<()>>,
    _pid_file: PidFile,
}

impl SlurmAdapter {
    /// Starts the daemon. Fails if another adapter is running, or if the files or the socket can't be opened.
    pub fn start(config: AdapterConfig) -> io::Result<Self> {
        let config = Arc::new(config);
        let shutdown = ShutdownTrigger::default();
        let waiter = InterruptibleWaiter { runtime: ccrt_network::runtime()?, shutdown: shutdown.subscribe() };

        let pid_file = PidFile::claim(&config.pid_file)?;
        let state = StateFolder::open(&config.last_run_file)?;
        let senders = create_senders(&config, &state, &waiter)?;
        let first_sender = senders.first().ok_or_else(|| io::Error::other("jobs have nowhere to go"))?;
        let outbox = first_sender.outbox.clone();
        let listener = waiter.runtime.block_on(HookListener::bind(&config.listen_endpoint))?;

        let mut threads = Vec::new();
        for sender in senders {
            threads.push(spawn_thread("outbox-sender", || sender.run())?);
        }
        let best_effort_requests = start_best_effort_thread(&config, &outbox, &waiter, &mut threads)?;

        let inboxes = Arc::new(FollowerInboxes::default());
        let listener_shutdown = shutdown.subscribe();
        let serving = listener.serve(inboxes.clone());
        waiter.runtime.spawn(async move { listener_shutdown.unless_requested(serving).await });

        let context = FollowerContext { config: config.clone(), state, outbox, best_effort_requests, waiter };
        let discovery = ClusterDiscovery::new(context, inboxes);
        threads.push(spawn_thread("clusters", || discovery.run())?);

        Ok(Self { config, shutdown, threads, _pid_file: pid_file })
    }

    /// Stops the daemon, and cancels running commands and requests. Events that aren't delivered stay on disk.
    pub fn stop(self) {
        ccrt_system::cancel_commands();
        drop(self.shutdown);
        for thread in self.threads {
            let _ = thread.join();
        }

        if let HookEndpoint::Unix(socket) = &self.config.listen_endpoint {
            // If this fails, the next start replaces the socket.
            let _ = std::fs::remove_file(socket);
        }
    }
}

/// Starts a thread, and discards the result of its work.
fn spawn_thread<T>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(|| drop(work()))
}

/// Returns a sender for each configured transport. The followers write to the first sender's outbox.
/// With both REST and NATS, the REST sender comes first and forwards events to the NATS sender.
fn create_senders(
    config: &Arc<AdapterConfig>,
    state: &StateFolder,
    waiter: &InterruptibleWaiter,
) -> io::Result<Vec<OutboxSender>> {
    let mut transports = Vec::new();
    if config.submits_by_rest
        && let Some(client) = &config.rest_client
    {
        transports.push(EventTransport::Rest(client.clone()));
    }
    if let Some(target) = &config.nats {
        let requires_subscriber = transports.is_empty();
        let publisher = NatsEventPublisher::new(target.clone(), requires_subscriber, config.request_timeout);
        transports.push(EventTransport::Nats(publisher));
    }

    let mut senders = Vec::<OutboxSender>::new();
    for (transport, folder_name) in transports.into_iter().zip(["outbox", "notices"]) {
        let outbox = Arc::new(Outbox::open(&state.folder.join(folder_name))?);
        let refused = Outbox::open(&state.folder.join(format!("{folder_name}-refused")))?;
        if let Some(first) = senders.first_mut() {
            first.forward_to = Some(outbox.clone());
        }
        senders.push(OutboxSender {
            config: config.clone(),
            waiter: waiter.clone(),
            transport,
            outbox,
            refused,
            forward_to: None,
        });
    }
    Ok(senders)
}

/// Starts the thread that sends best-effort requests, adds it to `threads`, and returns its queue.
/// Returns `None` if no REST API is configured.
fn start_best_effort_thread(
    config: &AdapterConfig,
    outbox: &Arc<Outbox>,
    waiter: &InterruptibleWaiter,
    threads: &mut Vec<JoinHandle<()>>,
) -> io::Result<Option<Sender<BestEffortRequest>>> {
    let Some(client) = config.rest_client.clone() else { return Ok(None) };
    let outbox = outbox.clone();
    let waiter = waiter.clone();
    let (sender, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);

    threads.push(spawn_thread("best-effort", move || send_best_effort_requests(&client, &outbox, receiver, &waiter))?);
    Ok(Some(sender))
}
