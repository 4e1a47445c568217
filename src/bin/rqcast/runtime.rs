//! The runtime that a command runs on, and the signals that stop it.

use std::io;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

use super::exit::{Exit, Fatal};
use crate::output;
use crate::sys::process::StopSignals;
use crate::threads::spawn;

/// Signals this close together are one request: `timeout` signals a process and then its group.
const SAME_REQUEST: Duration = Duration::from_millis(100);

/// How many threads serve the sockets and the timers.
#[derive(Clone, Copy)]
pub(super) enum Threads {
    /// One is enough for a single sender or receiver.
    One,
    Two,
}

/// Runs `work`, which the first Ctrl-C or SIGTERM asks to stop. The second ends the process.
pub(super) fn block_on<T, F: Future<Output = Result<T, Fatal>>>(
    threads: Threads,
    work: impl FnOnce(CancellationToken) -> F,
) -> Result<T, Fatal> {
    let cannot_start = |error| Fatal::failed(format!("cannot start: {error}"));
    let stop = CancellationToken::new();
    catch_signals(stop.clone()).map_err(cannot_start)?;
    let runtime = build_runtime(threads).map_err(cannot_start)?;
    let result = runtime.block_on(work(stop));
    runtime.block_on(rqcast::internals::wait_for_commands());
    runtime.shutdown_background();
    result
}

/// Waits for a run, and calls `stop_run` once `stop` is cancelled.
pub(crate) async fn until_stopped<T>(
    run: impl Future<Output = T>,
    stop: &CancellationToken,
    stop_run: impl FnOnce(),
) -> T {
    let mut run = std::pin::pin!(run);
    if let Some(result) = stop.run_until_cancelled(&mut run).await {
        return result;
    }
    stop_run();
    run.await
}

fn build_runtime(threads: Threads) -> io::Result<Runtime> {
    match threads {
        // The runtime's only other thread runs the sender's or the receiver's state machine.
        Threads::One => Builder::new_current_thread().thread_name("core").enable_all().build(),
        Threads::Two => Builder::new_multi_thread().worker_threads(2).enable_all().build(),
    }
}

/// Signals have a thread of their own, so that nothing can keep them waiting.
fn catch_signals(stop: CancellationToken) -> io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let signals = runtime.block_on(async { StopSignals::catch() })?;
    spawn("signals", move || runtime.block_on(obey(signals, stop)))?;
    Ok(())
}

async fn obey(mut signals: StopSignals, stop: CancellationToken) {
    let mut first_request = None;
    loop {
        signals.recv().await;
        let first_request = first_request.get_or_insert_with(Instant::now);
        if first_request.elapsed() > SAME_REQUEST {
            std::process::exit(Exit::Incomplete as i32);
        }
        output::hurry();
        stop.cancel();
    }
}
