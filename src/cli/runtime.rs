//! The runtime that a command runs on, and the signals that stop it.

use std::io;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::exit::{Exit, Fatal};
use crate::base::{output, spawn};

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
pub(super) fn block_on<F: Future<Output = Result<Exit, Fatal>>>(
    threads: Threads,
    work: impl FnOnce(CancellationToken) -> F,
) -> Result<Exit, Fatal> {
    let cannot_start = |error| Fatal::failed(format!("cannot start: {error}"));
    let stop = CancellationToken::new();
    catch_signals(stop.clone()).map_err(cannot_start)?;
    let runtime = build_runtime(threads).map_err(cannot_start)?;
    let result = runtime.block_on(work(stop));
    runtime.block_on(crate::recv::wait_for_commands());
    runtime.shutdown_background();
    result
}

fn build_runtime(threads: Threads) -> io::Result<Runtime> {
    match threads {
        // The runtime's only other thread runs the sender's or the receiver's core.
        Threads::One => Builder::new_current_thread().thread_name("core").enable_all().build(),
        Threads::Two => Builder::new_multi_thread().worker_threads(2).enable_all().build(),
    }
}

/// Signals have a thread of their own, so that nothing can keep them waiting.
fn catch_signals(stop: CancellationToken) -> io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let catch = |kind| runtime.block_on(async { signal(kind) });
    let interrupts = catch(SignalKind::interrupt())?;
    let terminations = catch(SignalKind::terminate())?;
    // Once this is caught, a write beyond the file size limit is an error for that file alone.
    drop(catch(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
    spawn("signals", move || runtime.block_on(obey(interrupts, terminations, stop)))?;
    Ok(())
}

async fn obey(mut interrupts: Signal, mut terminations: Signal, stop: CancellationToken) {
    let mut first_request = None;
    loop {
        tokio::select! {
            _ = interrupts.recv() => {}
            _ = terminations.recv() => {}
        }
        let first_request = first_request.get_or_insert_with(Instant::now);
        if first_request.elapsed() > SAME_REQUEST {
            std::process::exit(Exit::Incomplete as i32);
        }
        output::hurry();
        stop.cancel();
    }
}
