//! Compressing a file that is on offer, and adding its parts to the offer as they are made.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::{Compression, FinishedPart, PartWriter};
use crate::base::digest::{Algorithms, Hasher};
use crate::event::SendEvent;
use crate::proto::sender::{Change, Hashed, ItemId, Profile};
use crate::source::content::{Invalid, ItemContent, ReadError, count_zero_bytes};
use crate::source::hasher::{BackgroundHasher, Purpose};
use crate::source::outbox::{Outbox, Wakeup};
use crate::source::scratch::Scratch;
use crate::wire::FileName;

/// A file that cannot be read for the moment is tried again after this long.
const RETRY: Duration = Duration::from_millis(100);

/// The first parts are offered together, after this long or when they have this many bytes. A tiny
/// part that had the link to itself would get far ahead of the others in the carousel, and a late
/// receiver would then wait long for more of it.
const FIRST_PARTS_TIME: Duration = Duration::from_millis(80);
const FIRST_PARTS_BYTES: u64 = 4 << 20;

pub(in crate::source) struct FileTask {
    pub(in crate::source) item: ItemId,
    pub(in crate::source) content: Arc<ItemContent>,
    pub(in crate::source) size: u64,
    /// This is the file's name, if the user has yet to be told its digest.
    pub(in crate::source) unhashed: Option<FileName>,
}

/// A file that has its digest is compressed at once. Any other goes to a thread, which hashes it in
/// the same pass.
pub(in crate::source) struct FileCompressor {
    at_once: Worker,
    tasks: mpsc::Sender<FileTask>,
}

impl FileCompressor {
    pub(in crate::source) fn start(
        compression: Compression,
        profile: Profile,
        hasher: &BackgroundHasher,
        outbox: &Outbox,
        waker: &mpsc::Sender<Wakeup>,
        stop: &CancellationToken,
    ) -> io::Result<Self> {
        let new_worker = || Worker {
            compression,
            profile,
            scratch: Scratch::default(),
            hasher: hasher.clone(),
            outbox: outbox.clone(),
            waker: waker.clone(),
            stop: stop.clone(),
        };
        let (tasks, queue) = mpsc::channel();
        let mut worker = new_worker();
        crate::base::spawn("parts", move || {
            queue.into_iter().for_each(|task| worker.perform(task))
        })?;
        Ok(Self { at_once: new_worker(), tasks })
    }

    /// The content gets its digest after the last part. If that cannot be made, it is invalidated.
    pub(in crate::source) fn compress(&mut self, task: FileTask) {
        if task.unhashed.is_some() {
            let _ = self.tasks.send(task);
        } else {
            self.at_once.perform(task);
        }
    }
}

struct Worker {
    compression: Compression,
    profile: Profile,
    scratch: Scratch,
    hasher: BackgroundHasher,
    outbox: Outbox,
    waker: mpsc::Sender<Wakeup>,
    stop: CancellationToken,
}

impl Worker {
    fn perform(&mut self, task: FileTask) {
        let outcome = self.offer_parts(&task);
        let FileTask { item, content, size, unhashed } = task;
        let is_awaited = unhashed.is_some() || outcome.is_err();
        match outcome {
            Ok(hashed) => {
                if let Some(file) = unhashed {
                    self.outbox.emit(SendEvent::Hashed { file, sha256: hashed.sha256.0 });
                }
                self.outbox.send(Change::Digest { item, size, hashed });
                // The digest is that of what was sent. If the file has other bytes by now, the
                // recheck finds that.
                while !content.set_digest(content.identity(), hashed.sha256) {}
                self.hasher.hash(content, size, Purpose::Recheck);
            }
            Err(ReadError::Invalid(why)) => content.invalidate(why),
            Err(ReadError::Leased | ReadError::Touched) => content.invalidate(Invalid::Changed),
        }
        if is_awaited {
            let _ = self.waker.send(Wakeup::Rescan);
        }
    }

    fn offer_parts(&mut self, task: &FileTask) -> Result<Hashed, ReadError> {
        let Self { compression, profile, scratch, outbox, waker, stop, .. } = self;
        let read = |offset, buffer: &mut [u8]| loop {
            if stop.is_cancelled() {
                return Err(ReadError::Invalid(Invalid::Changed));
            }
            match task.content.read(offset, buffer) {
                // Only a scan can accept the file's new times, so the scanning thread must not wait
                // for that.
                Err(ReadError::Leased | ReadError::Touched) if task.unhashed.is_some() => {
                    let _ = waker.send(Wakeup::Rescan);
                    std::thread::sleep(RETRY);
                }
                result => return result,
            }
        };
        let offer = |finished: &mut Vec<FinishedPart>| {
            for FinishedPart { content, object } in finished.drain(..) {
                outbox.count_compressed(&object);
                outbox.send(Change::Part { item: task.item, content, object });
            }
        };
        let start = Instant::now();
        let mut compressed_bytes = 0;
        let mut finished = Vec::new();
        let mut parts = PartWriter::new(*profile);
        let mut hasher = Hasher::new(Algorithms::Sha256);
        let mut zero_bytes = 0;
        compression.for_each_frame(task.size, read, |frame| {
            if parts.add(frame, scratch)? {
                finished.extend(parts.finish(&task.content, 0));
            }
            compressed_bytes += frame.compressed.len() as u64;
            if compressed_bytes >= FIRST_PARTS_BYTES || start.elapsed() >= FIRST_PARTS_TIME {
                offer(&mut finished);
            }
            hasher.update(&frame.plain);
            zero_bytes += count_zero_bytes(&frame.plain);
            Ok(())
        })?;
        finished.extend(parts.finish(&task.content, 0));
        offer(&mut finished);
        Ok(Hashed { sha256: hasher.sha256(), zero_bytes })
    }
}
