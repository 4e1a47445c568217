//! A bounded queue of text, and the thread that writes it.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rqcast::internals::text;

use super::stream::Stream;
use crate::threads::{lock, spawn};

type Writer = Box<dyn Fn(Stream, &[u8]) -> io::Result<()> + Send + Sync>;
type Drawing = Box<dyn FnOnce() + Send>;

/// Takes text without ever blocking, and writes it in order.
///
/// Text that finds the queue full is dropped and counted. The count is logged once the reader has
/// caught up.
pub(super) struct Queue {
    capacity: usize,
    write: Writer,
    state: Mutex<State>,
    has_work: Condvar,
    has_written: Condvar,
}

#[derive(Default)]
struct State {
    lines: VecDeque<Line>,
    queued_bytes: usize,
    /// Only the newest change of the progress bars is kept, as it replaces the earlier ones.
    drawing: Option<Drawing>,
    /// How many lines have been queued, and how many of those are done with.
    pushed: u64,
    completed: u64,
    has_thread: bool,
    /// When the thread took up what it is doing now.
    busy_since: Option<Instant>,
    is_stall_reported: bool,
    stdout: Tally,
    stderr: Tally,
}

struct Line {
    stream: Stream,
    bytes: Vec<u8>,
}

/// What has become of one stream's lines.
#[derive(Default)]
struct Tally {
    unwritten: u64,
    /// Those that found no room, since that was last said.
    dropped: u64,
    has_dropped: bool,
    has_failed: bool,
}

impl State {
    fn tally(&mut self, stream: Stream) -> &mut Tally {
        match stream {
            Stream::Stdout => &mut self.stdout,
            Stream::Stderr => &mut self.stderr,
        }
    }

    fn has_work(&self) -> bool {
        !self.lines.is_empty() || self.drawing.is_some()
    }

    fn add(&mut self, line: Line) {
        self.queued_bytes += line.bytes.len();
        self.pushed += 1;
        self.tally(line.stream).unwritten += 1;
        self.lines.push_back(line);
    }
}

impl Queue {
    pub(super) fn new(
        capacity: usize,
        write: impl Fn(Stream, &[u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            write: Box::new(write),
            state: Mutex::default(),
            has_work: Condvar::new(),
            has_written: Condvar::new(),
        })
    }

    pub(super) fn push(self: &Arc<Self>, stream: Stream, bytes: Vec<u8>) {
        let mut state = lock(&self.state);
        if state.queued_bytes >= self.capacity {
            let tally = state.tally(stream);
            tally.dropped += 1;
            tally.has_dropped = true;
            return;
        }
        state.add(Line { stream, bytes });
        self.wake(state);
    }

    /// Queues the text even if the queue is full, and waits until its write has ended.
    pub(super) fn push_and_wait(self: &Arc<Self>, stream: Stream, bytes: Vec<u8>) {
        let mut state = lock(&self.state);
        state.add(Line { stream, bytes });
        let position = state.pushed;
        self.wake(state);
        drop(self.has_written.wait_while(lock(&self.state), |state| state.completed < position));
    }

    pub(super) fn push_drawing(self: &Arc<Self>, drawing: Drawing) {
        let mut state = lock(&self.state);
        state.drawing = Some(drawing);
        self.wake(state);
    }

    /// Returns whether everything was written within `limit`.
    pub(super) fn wait_until_empty(&self, limit: Duration) -> bool {
        let is_busy = |state: &mut State| state.has_work() || state.busy_since.is_some();
        let waited = self.has_written.wait_timeout_while(lock(&self.state), limit, is_busy);
        let (_state, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
        !timeout.timed_out()
    }

    /// Whether some text for this stream is not yet written.
    pub(super) fn holds(&self, stream: Stream) -> bool {
        lock(&self.state).tally(stream).unwritten > 0
    }

    /// Whether some text for this stream was dropped, or its write failed.
    pub(super) fn has_lost(&self, stream: Stream) -> bool {
        let mut state = lock(&self.state);
        let tally = state.tally(stream);
        tally.has_dropped || tally.has_failed
    }

    /// Returns true once for each write that has been blocked for longer than `limit`.
    pub(super) fn take_stall(&self, limit: Duration) -> bool {
        let mut state = lock(&self.state);
        let is_stalled = state.busy_since.is_some_and(|since| since.elapsed() > limit);
        let is_news = is_stalled && !state.is_stall_reported;
        state.is_stall_reported |= is_stalled;
        is_news
    }

    /// Sets the thread to work, and starts it if this is the first time.
    fn wake(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if !state.has_thread {
            let queue = self.clone();
            state.has_thread = spawn("output", move || queue.run()).is_ok();
        }
        let has_thread = state.has_thread;
        drop(state);
        if has_thread {
            self.has_work.notify_one();
        } else {
            // The process is out of threads. To block is better than to hide the error that says so.
            while self.write_next() {}
        }
    }

    fn run(&self) {
        loop {
            drop(self.has_work.wait_while(lock(&self.state), |state| !state.has_work()));
            while self.write_next() {}
        }
    }

    /// Writes one line, or else draws the bars. Returns false if there was nothing to do.
    fn write_next(&self) -> bool {
        let mut state = lock(&self.state);
        if let Some(line) = state.lines.pop_front() {
            state.busy_since = Some(Instant::now());
            drop(state);
            self.write_line(&line);
            self.report_drops();
        } else if let Some(drawing) = state.drawing.take() {
            state.busy_since = Some(Instant::now());
            drop(state);
            drawing();
        } else {
            return false;
        }
        let mut state = lock(&self.state);
        state.busy_since = None;
        state.is_stall_reported = false;
        self.has_written.notify_all();
        true
    }

    fn write_line(&self, line: &Line) {
        let result = (self.write)(line.stream, &line.bytes);
        // A reader that has gone away, as `head` does, has all that it wants.
        let failure = result.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);

        let mut state = lock(&self.state);
        state.queued_bytes -= line.bytes.len();
        state.completed += 1;
        let tally = state.tally(line.stream);
        tally.unwritten -= 1;
        let first_failure = failure.filter(|_| !tally.has_failed);
        tally.has_failed |= first_failure.is_some();
        drop(state);

        if let Some(error) = first_failure {
            tracing::error!("cannot write to {}: {error}", line.stream);
        }
    }

    /// Says how much was dropped, once there is room again for saying it.
    fn report_drops(&self) {
        for stream in [Stream::Stdout, Stream::Stderr] {
            let mut state = lock(&self.state);
            if state.queued_bytes > self.capacity / 2 {
                return;
            }
            let dropped = std::mem::take(&mut state.tally(stream).dropped);
            drop(state);
            if dropped > 0 {
                let lines = text::count(dropped, "line");
                tracing::warn!("{stream} was not read in time, and lacks {lines}");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    /// A queue of 10 bytes, each of whose writes lasts until the test takes the text.
    fn queue_with_reader() -> (Arc<Queue>, mpsc::Receiver<Vec<u8>>) {
        let (writer, reader) = mpsc::sync_channel(0);
        let queue = Queue::new(10, move |_, bytes| {
            writer.send(bytes.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe.into())
        });
        (queue, reader)
    }

    #[test]
    fn what_does_not_fit_is_counted_and_the_rest_keeps_its_order() {
        let (queue, reader) = queue_with_reader();
        for line in ["first", "second", "third", "fourth"] {
            queue.push(Stream::Stdout, line.into());
        }
        assert_eq!(lock(&queue.state).stdout.dropped, 2);
        assert_eq!(reader.recv().unwrap(), b"first");
        assert_eq!(reader.recv().unwrap(), b"second");
        assert!(queue.wait_until_empty(PATIENCE));
        assert!(queue.has_lost(Stream::Stdout));
        assert!(!queue.has_lost(Stream::Stderr));
    }

    #[test]
    fn a_line_that_is_waited_for_is_written_even_from_a_full_queue() {
        let (queue, reader) = queue_with_reader();
        queue.push(Stream::Stdout, "more than fits".into());
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| queue.push_and_wait(Stream::Stdout, "kept".into()));
            while lock(&queue.state).pushed < 2 {
                std::thread::yield_now();
            }
            reader.recv().unwrap();
            assert!(!waiter.is_finished());
            assert_eq!(reader.recv().unwrap(), b"kept");
        });
        assert!(!queue.has_lost(Stream::Stdout));
    }

    #[test]
    fn a_reader_that_has_gone_ends_the_wait_and_is_no_failure() {
        let (queue, reader) = queue_with_reader();
        drop(reader);
        queue.push_and_wait(Stream::Stdout, "unread".into());
        assert!(!queue.has_lost(Stream::Stdout));
    }
}
