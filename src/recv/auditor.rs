//! The thread that keeps the audit, and tells of the files that are missed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::event::{Observer, ReceiveEvent};
use crate::proto::receiver::RecordNews;
use crate::sink::Audit;

/// With no news, the thread looks this often for what has been cleared or written off.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);

/// While so many batches of news wait, more are dropped, and their senders will repeat them.
const MAX_WAITING_BATCHES: usize = 16;

/// Dropping it waits until the news so far is on the disk.
pub(crate) struct Auditor {
    news: Option<mpsc::SyncSender<Vec<RecordNews>>>,
    missed: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Auditor {
    pub(crate) fn start(audit: Arc<Audit>, observer: Observer<ReceiveEvent>) -> io::Result<Self> {
        let (news, queue) = mpsc::sync_channel(MAX_WAITING_BATCHES);
        let missed = Arc::new(AtomicU64::new(audit.save().0));
        let count = missed.clone();
        let thread = crate::base::spawn("audit", move || run(&audit, &queue, &count, &observer))?;
        Ok(Self { news: Some(news), missed, thread: Some(thread) })
    }

    pub(crate) fn add(&self, batch: Vec<RecordNews>) {
        if let Some(news) = &self.news {
            let _ = news.try_send(batch);
        }
    }

    /// How many files are missed now.
    pub(crate) fn missed(&self) -> u64 {
        self.missed.load(Ordering::Relaxed)
    }
}

impl Drop for Auditor {
    fn drop(&mut self) {
        self.news = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(
    audit: &Audit,
    queue: &mpsc::Receiver<Vec<RecordNews>>,
    missed: &AtomicU64,
    observer: &Observer<ReceiveEvent>,
) {
    let mut has_warned = false;
    loop {
        let wait = if audit.follows_records() { IDLE_INTERVAL } else { Duration::MAX };
        match queue.recv_timeout(wait) {
            Ok(batch) => batch
                .into_iter()
                .flat_map(|news| audit.handle(news))
                .for_each(|event| observer(&event)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let (count, saved) = audit.save();
        missed.store(count, Ordering::Relaxed);
        if let Err(error) = &saved
            && !has_warned
        {
            observer(&ReceiveEvent::warning(format!(
                "{error}; until that is cured, `rqcast audit` is behind"
            )));
        }
        has_warned = saved.is_err();
    }
}
