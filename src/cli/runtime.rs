//! The runtime that a command runs on, and the signals that stop it.

use std::time::{Duration, Instant};

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{Exit, Fatal};

/// Runs `work`, which the first Ctrl-C or SIGTERM asks to stop. The second ends the process.
pub(super) fn block_on<F: Future<Output = Result<Exit, Fatal>>>(
    threads: usize,
    work: impl FnOnce(CancellationToken) -> F,
) -> Result<Exit, Fatal> {
    let start = || {
        // Signals have a thread of their own, so that nothing can keep them waiting.
        let (signals, stop) =
            (Builder::new_current_thread().enable_io().build()?, CancellationToken::new());
        let listen = |kind| signals.block_on(async { signal(kind) });
        let (mut interrupts, mut terminations) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        // Caught, it makes a write beyond the file size limit an error for that file alone.
        drop(listen(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
        let asked = stop.clone();
        crate::base::spawn("signals", move || {
            signals.block_on(async {
                let mut first = None;
                loop {
                    tokio::select! { _ = interrupts.recv() => {}, _ = terminations.recv() => {} }
                    // `timeout` signals a process and then its group, which is one request.
                    if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_millis(100)
                    {
                        std::process::exit(Exit::Incomplete as i32);
                    }
                    crate::base::output::hurry();
                    asked.cancel();
                }
            })
        })?;
        let mut builder =
            if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
        std::io::Result::Ok((builder.worker_threads(threads).enable_all().build()?, stop))
    };
    let (runtime, stop) =
        start().map_err(|error| Fatal::failed(format!("cannot start: {error}")))?;
    let result = runtime.block_on(work(stop));
    runtime.block_on(crate::recv::wait_for_commands());
    runtime.shutdown_background();
    result
}
