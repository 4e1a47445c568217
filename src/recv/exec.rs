//! `--exec`: one command at a time, on a thread of its own.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread::JoinHandle;

use crate::base::digest::Digest;
use crate::store::Check;
use crate::wire::Name;

/// The memory for deliveries that wait for their command: some 200,000 of them.
const QUEUE_BYTES: usize = 32 << 20;

/// Splits at spaces and honours quotes, but expands nothing.
pub(super) fn split(command: &str) -> Result<Vec<String>, String> {
    let words = shlex::split(command).filter(|words| !words.is_empty());
    words.ok_or_else(|| {
        "--exec is empty or has an unclosed quote; give a program and its arguments".into()
    })
}

struct Delivered {
    name: Name,
    size: u64,
    sha256: Digest,
    check: Check,
}

impl Delivered {
    fn bytes(&self) -> usize {
        128 + self.name.as_bytes().len()
    }
}

pub(super) struct Hook {
    queue: mpsc::Sender<Delivered>,
    queued: Arc<AtomicUsize>,
    thread: JoinHandle<()>,
}

impl Hook {
    pub(super) fn start(words: Vec<String>, out: &Path) -> io::Result<Self> {
        // An absolute path cannot be taken for an option.
        let out: PathBuf = std::path::absolute(out)?;
        let ((queue, waiting), queued) =
            (mpsc::channel::<Delivered>(), Arc::new(AtomicUsize::new(0)));
        let counter = queued.clone();
        let thread = crate::base::spawn("exec", move || {
            for file in waiting {
                match run(&words, &out, &file) {
                    Ok(status) if status.success() => {}
                    Ok(status) => tracing::error!("--exec failed for {}: {status}", file.name),
                    Err(error) => {
                        tracing::error!("--exec cannot run {} for {}: {error}", words[0], file.name)
                    }
                }
                counter.fetch_sub(file.bytes(), Ordering::Relaxed);
            }
        })?;
        Ok(Self { queue, queued, thread })
    }

    pub(super) fn push(&self, name: Name, size: u64, sha256: Digest, check: Check) {
        let file = Delivered { name, size, sha256, check };
        if self.queued.load(Ordering::Relaxed) > QUEUE_BYTES {
            return tracing::error!("--exec is too far behind, and is not run for {}", file.name);
        }
        self.queued.fetch_add(file.bytes(), Ordering::Relaxed);
        let _ = self.queue.send(file);
    }

    /// Waits for the commands that are due.
    pub(super) fn finish(self) {
        if self.queued.load(Ordering::Relaxed) > 0 {
            tracing::info!("waiting for --exec; interrupt twice to leave at once");
        }
        drop(self.queue);
        let _ = self.thread.join();
    }
}

fn run(words: &[String], out: &Path, file: &Delivered) -> io::Result<std::process::ExitStatus> {
    Command::new(&words[0])
        .args(&words[1..])
        .arg(out.join(file.name.as_path()))
        .env("RQCAST_NAME", file.name.as_path())
        .env("RQCAST_SIZE", file.size.to_string())
        .env("RQCAST_SHA256", file.sha256.to_string())
        .env("RQCAST_CHECK", file.check.name())
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(io::stderr()) // Standard output is for our own results.
        .status()
}
