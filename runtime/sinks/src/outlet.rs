//! An open sink: an encoder, a bounded queue, and a thread that empties it.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use ccrt_message::{Batch, SeriesId, SeriesTable};

use crate::encoder::Encoder;

const QUEUE_BYTES: usize = 32 << 20;
const RETRY: Duration = Duration::from_millis(200);

/// What became of the messages that a sink was given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// Written.
    pub delivered: u64,
    /// Line protocol can't carry them.
    pub refused: u64,
    /// The queue was full, or still held them at the end.
    pub lost: u64,
}

#[derive(Default)]
struct Progress {
    queued_bytes: AtomicUsize,
    delivered: AtomicU64,
    reader_left: AtomicBool,
    abandoned: AtomicBool,
}

/// An open sink. It belongs to one [`SeriesTable`].
pub struct Outlet {
    name: String,
    encoder: Box<dyn Encoder>,
    queue: Sender<(Vec<u8>, u64)>,
    /// Disconnects when the thread ends.
    ended: Receiver<()>,
    progress: Arc<Progress>,
    accepted: u64,
    refused: u64,
    overflowing: bool,
}

impl Outlet {
    pub(crate) fn start(
        name: String,
        encoder: Box<dyn Encoder>,
        destination: Box<dyn Write + Send>,
    ) -> io::Result<Self> {
        let ((queue, pending), (alive, ended)) = (mpsc::channel(), mpsc::channel());
        let progress = Arc::new(Progress::default());
        let mut courier = Courier { name: name.clone(), destination, progress: progress.clone() };
        std::thread::Builder::new().name("sink".into()).spawn(move || {
            courier.run(&pending);
            drop(alive);
        })?;
        Ok(Self { name, encoder, queue, ended, progress, accepted: 0, refused: 0, overflowing: false })
    }

    /// Queues a batch. Never waits.
    pub fn send(&mut self, batch: &Batch, table: &SeriesTable) {
        let mut text = Vec::new();
        let refused = self.encoder.encode(batch, table, &mut text) as u64;
        if refused > 0 && self.refused == 0 {
            tracing::error!("sink {}: leaving out messages that line protocol can't carry", self.name);
        }
        let count = batch.len() as u64 - refused;
        (self.refused, self.accepted) = (self.refused + refused, self.accepted + count);
        let is_full = self.progress.queued_bytes.load(Relaxed) > QUEUE_BYTES;
        if is_full && !self.overflowing {
            tracing::error!("sink {}: its queue is full, so new messages are lost until it catches up", self.name);
        }
        self.overflowing = is_full;
        if !is_full && count > 0 {
            text.shrink_to_fit();
            self.progress.queued_bytes.fetch_add(text.len(), Relaxed);
            // If the reader has left, `close` counts these as lost.
            let _ = self.queue.send((text, count));
        }
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.encoder.retire(series);
    }

    /// Whether the sink is a pipe whose reader has left, as `head` does.
    pub fn is_closed(&self) -> bool {
        self.progress.reader_left.load(Relaxed)
    }

    /// Delivers what is queued, until `deadline` at the latest.
    pub fn close(self, deadline: Instant) -> Delivery {
        drop(self.queue);
        let _ = self.ended.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        self.progress.abandoned.store(true, Relaxed);
        let delivered = self.progress.delivered.load(Relaxed);
        let delivery = Delivery { delivered, refused: self.refused, lost: self.accepted - delivered };
        if self.progress.reader_left.load(Relaxed) {
            return Delivery { lost: 0, ..delivery };
        }
        if delivery.lost + delivery.refused > 0 {
            tracing::error!(
                "sink {}: {delivered} messages delivered, {} refused, {} lost",
                self.name,
                delivery.refused,
                delivery.lost
            );
        }
        delivery
    }
}

struct Courier {
    name: String,
    destination: Box<dyn Write + Send>,
    progress: Arc<Progress>,
}

impl Courier {
    fn run(&mut self, pending: &Receiver<(Vec<u8>, u64)>) {
        for (text, count) in pending {
            if !self.deliver(&text) {
                return;
            }
            self.progress.delivered.fetch_add(count, Relaxed);
            self.progress.queued_bytes.fetch_sub(text.len(), Relaxed);
        }
    }

    /// Goes on from the byte where a write failed, so that a full disk tears and doubles no line.
    fn deliver(&mut self, mut rest: &[u8]) -> bool {
        let mut failing = false;
        while !rest.is_empty() && !self.progress.abandoned.load(Relaxed) {
            match self.destination.write(rest) {
                Ok(written @ 1..) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                    tracing::info!("sink {}: its reader has left", self.name);
                    self.progress.reader_left.store(true, Relaxed);
                    return false;
                }
                stalled => {
                    if let (Err(error), false) = (stalled, std::mem::replace(&mut failing, true)) {
                        tracing::warn!("sink {}: can't write, and will keep trying: {error}", self.name);
                    }
                    std::thread::sleep(RETRY);
                }
            }
        }
        rest.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use ccrt_message::line_protocol::{Reader, Writer};

    use super::*;

    /// Takes a few bytes at a time, and fails as often as it is told to in between.
    struct Flaky(Sender<u8>, u32);

    impl Write for Flaky {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.1 = self.1.saturating_sub(1);
            if self.1 % 2 == 1 {
                return Err(ErrorKind::StorageFull.into());
            }
            Ok(bytes.iter().take(5).inspect(|&&byte| self.0.send(byte).unwrap()).count())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn send(lines: &str, times: usize, destination: impl Write + Send + 'static, patience: Duration) -> Delivery {
        let (mut table, mut batch) = (SeriesTable::default(), Batch::default());
        assert_eq!(Reader::default().read_all(lines.as_bytes(), 7, &mut table, &mut batch), []);
        let mut outlet = Outlet::start("test".into(), Box::new(Writer::default()), Box::new(destination)).unwrap();
        (0..times).for_each(|_| outlet.send(&batch, &table));
        assert!(outlet.progress.queued_bytes.load(Relaxed) < QUEUE_BYTES + 2 * lines.len());
        outlet.close(Instant::now() + patience)
    }

    #[test]
    fn a_failed_write_goes_on_where_it_stopped() {
        let (bytes, written) = mpsc::channel();
        let delivery = send("a value=1\nb value=2\n", 1, Flaky(bytes, 5), Duration::from_secs(60));
        assert_eq!(delivery, Delivery { delivered: 2, refused: 0, lost: 0 });
        assert_eq!(written.try_iter().collect::<Vec<_>>(), b"a value=1 7\nb value=2 7\n");
    }

    #[test]
    fn a_dead_sink_takes_bounded_memory_and_counts_its_losses() {
        let line = format!("a log=\"{}\"\n", "x".repeat(1_000_000));
        let delivery = send(&line, 40, File::options().write(true).open("/dev/full").unwrap(), Duration::ZERO);
        assert_eq!(delivery, Delivery { delivered: 0, refused: 0, lost: 40 });
    }
}
