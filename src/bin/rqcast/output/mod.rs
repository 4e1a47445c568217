//! Standard output and standard error, written so that a slow reader holds up nothing else.
//!
//! A write to a full pipe or a paused terminal blocks for as long as its reader likes. So text is
//! put in a bounded [`Queue`], and only that queue's thread writes. If both streams lead to the
//! same file they share one queue, which keeps their lines in order.

pub(crate) mod json;
mod queue;
mod stream;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Once, OnceLock};
use std::time::{Duration, Instant};

use queue::Queue;
use rqcast::internals::text;
pub(crate) use stream::BARS;
use stream::Stream;

use crate::sys::streams;
use crate::threads::spawn;

/// The text that may wait for one reader: some 50,000 lines.
const QUEUE_BYTES: usize = 8 << 20;

/// A write that has taken this long is reported on the other stream.
const STALL: Duration = Duration::from_secs(3);

/// How long after a signal a reader is still waited for. One that is alive needs far less.
const GRACE: Duration = Duration::from_secs(2);

/// How often a stall, or the end of the grace, is looked for.
const CHECK_EVERY: Duration = Duration::from_millis(250);

static STDERR: LazyLock<Arc<Queue>> = LazyLock::new(|| Queue::new(QUEUE_BYTES, Stream::write));

static STDOUT: LazyLock<Arc<Queue>> = LazyLock::new(|| {
    if streams::are_one_file() { STDERR.clone() } else { Queue::new(QUEUE_BYTES, Stream::write) }
});

static PRINTS_JSON: AtomicBool = AtomicBool::new(false);

static SIGNALLED_AT: OnceLock<Instant> = OnceLock::new();

/// What became of all that was meant for standard output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Results {
    /// They were written, or their reader chose to go away.
    Written,
    /// A write failed, or the queue overflowed.
    Lost,
    /// A signal ended the wait for their reader.
    CutShort,
}

/// Queues results for standard output.
pub(crate) fn print(bytes: impl Into<Vec<u8>>) {
    watch_for_stalls();
    STDOUT.push(Stream::Stdout, bytes.into());
}

/// Returns once the results have been written, or never can be. They are not dropped for lack of
/// room. This blocks, so it is only for a thread that has nothing else to do.
pub(crate) fn print_and_wait(bytes: impl Into<Vec<u8>>) {
    watch_for_stalls();
    STDOUT.push_and_wait(Stream::Stdout, bytes.into());
}

/// Queues a line of the log for standard error.
pub(crate) fn log(bytes: impl Into<Vec<u8>>) {
    watch_for_stalls();
    STDERR.push(Stream::Stderr, bytes.into());
}

/// Has the thread that writes standard error change the [`BARS`], after what is already queued.
pub(crate) fn draw(change: impl FnOnce() + Send + 'static) {
    STDERR.push_drawing(Box::new(change));
}

/// Makes notices on standard output JSON events, where they would be comments.
pub(crate) fn use_json() {
    PRINTS_JSON.store(true, Ordering::Relaxed);
}

/// Notes that a signal has asked the process to stop, so readers get only a short while more.
pub(crate) fn hurry() {
    SIGNALLED_AT.get_or_init(Instant::now);
}

/// Waits until all that is queued has been written, or until the grace after a signal is over.
pub(crate) fn finish() -> Results {
    drain(&STDOUT);
    let is_cut_short = STDOUT.holds(Stream::Stdout);
    if is_cut_short {
        tracing::warn!("leaving without the last results, as standard output is not being read");
    }
    drain(&STDERR);
    if STDOUT.has_lost(Stream::Stdout) {
        Results::Lost
    } else if is_cut_short {
        Results::CutShort
    } else {
        Results::Written
    }
}

fn drain(queue: &Queue) {
    while !queue.wait_until_empty(CHECK_EVERY) {
        if SIGNALLED_AT.get().is_some_and(|signalled| signalled.elapsed() > GRACE) {
            return;
        }
    }
}

/// Starts the thread that says when a reader has stopped reading.
///
/// No thread is started before the first line is written, because the demo can enter a user
/// namespace only while the process has a single one.
fn watch_for_stalls() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        if Arc::ptr_eq(&STDOUT, &STDERR) {
            // There is no other stream to say it on.
            return;
        }
        // Without this thread stalls go unreported, which is no reason to stop.
        let _ = spawn("stalls", || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                report_stalls();
            }
        });
    });
}

fn report_stalls() {
    let time = text::duration(STALL);
    if STDOUT.take_stall(STALL) {
        tracing::warn!(
            "standard output has not been read for {time}; the work goes on, and its results wait"
        );
    }
    if STDERR.take_stall(STALL) {
        let message = format!(
            "standard error has not been read for {time}; the work goes on, and its log waits"
        );
        print(notice(&message));
    }
}

/// A line for standard output that a reader of results can tell from them.
fn notice(message: &str) -> String {
    if PRINTS_JSON.load(Ordering::Relaxed) {
        json::event("warning", None, serde_json::json!({ "message": message }))
    } else {
        // `sha256sum --check` skips comments.
        format!("# {message}\n")
    }
}
