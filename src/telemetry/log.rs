//! Structured logs. A thread of their own writes them, so a stalled reader costs lines, never requests.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use prometheus::IntCounter;
use tracing::Level;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::message::printable_json;

const QUEUED_LINES: usize = 4096;
/// How long an exit waits for the last lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(1500);

/// Flushes the queue when dropped, unless nobody reads the log.
pub struct Logger {
    /// The lines that found the queue full.
    pub dropped: ErrorCounter,
    worker: Option<WorkerGuard>,
}

impl Drop for Logger {
    /// With a full queue, dropping the guard prints to standard output, which may be stalled too.
    /// So another thread drops it, and the process can end without that thread.
    fn drop(&mut self) {
        let (worker, (done, is_done)) = (self.worker.take(), mpsc::channel::<()>());
        let _ = thread::Builder::new().spawn(move || drop((worker, done)));
        let _ = is_done.recv_timeout(FLUSH_TIMEOUT);
    }
}

/// Sends the process's log to `output`: text for people, or JSON lines.
pub fn start(output: impl Write + Send + 'static, for_people: bool) -> Logger {
    let queue = NonBlockingBuilder::default().lossy(true).buffered_lines_limit(QUEUED_LINES);
    let (writer, worker) = queue.finish(Escaping(output));
    let dropped = writer.error_counter();
    let layer = fmt::layer().with_writer(writer).with_target(false);
    let layer = if for_people {
        layer.boxed()
    } else {
        layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
    };
    // Libraries' events may hold URLs and header values.
    let ours = Targets::new().with_target("claimgate", Level::INFO);
    let _ = tracing_subscriber::registry().with(ours).with(layer).try_init();
    Logger { dropped, worker: Some(worker) }
}

/// A log is read on a terminal in the end, whatever its form. Each write is one whole line.
struct Escaping<W>(W);

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write_all(printable_json(&String::from_utf8_lossy(line)).as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Limits the lines that callers can cause, so that a flood of bad requests cannot fill a disk.
pub struct Throttle {
    per_second: u64,
    epoch: Instant,
    /// The second since `epoch` that is being counted.
    second: AtomicU64,
    /// The lines that were asked for in it.
    used: AtomicU64,
    suppressed: IntCounter,
}

impl Throttle {
    pub fn new(per_second: u64, suppressed: IntCounter) -> Self {
        Self {
            per_second,
            epoch: Instant::now(),
            second: AtomicU64::new(0),
            used: AtomicU64::new(0),
            suppressed,
        }
    }

    pub fn admits(&self) -> bool {
        let second = self.epoch.elapsed().as_secs();
        if self.second.fetch_max(second, Relaxed) < second {
            let suppressed = self.used.swap(0, Relaxed).saturating_sub(self.per_second);
            if suppressed > 0 {
                tracing::warn!(suppressed, "log lines were left out; see `log.max_per_second`");
            }
        }
        let admitted = self.used.fetch_add(1, Relaxed) < self.per_second;
        if !admitted {
            self.suppressed.inc();
        }
        admitted
    }
}
