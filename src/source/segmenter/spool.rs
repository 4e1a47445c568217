//! Input that is kept in a scratch file, and offered part by part as it comes.

use std::fs::File;
use std::io;
use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::growing_file::{GrowingFile, Halt};
use super::reader::{Piece, Pieces};
use crate::base::digest::{Algorithms, Hasher, Md5};
use crate::proto::sender::{Change, Content, Hashed, Item, ItemId, ItemObject, Profile};
use crate::source::compress::{Compression, FinishedPart, PartWriter};
use crate::source::content::ItemContent;
use crate::source::findings::Findings;
use crate::source::outbox::Wakeup;
use crate::source::scratch::{Scratch, nameless_file};

/// The input is the only item of its run.
const ITEM: ItemId = ItemId(0);
/// A part gathers input for at least this long. So sending starts soon, and a short input is still
/// one object.
const MIN_PART_TIME: Duration = Duration::from_millis(400);
/// A later part gathers for the time so far divided by this, so that a long input has few parts.
const PART_TIME_DIVISOR: u32 = 3;
/// While nothing comes, the thread wakes this often to see whether a part is due.
const TICK: Duration = Duration::from_millis(100);
/// Input that pauses for this long is said to be waited for.
const SILENCE: Duration = Duration::from_secs(5);

/// With `--compress`, input is compressed once there is this much. More would need more scratch
/// space, and less would make more parts.
const COMPRESSED_BATCH_BYTES: u64 = 128 << 20;

/// Offers all the input, and then stays until the source is stopped.
pub(super) fn run(
    file: &mut GrowingFile,
    profile: Profile,
    pieces: &Pieces,
    wakeups: &mpsc::Receiver<Wakeup>,
) -> Result<(), Halt> {
    let scratch = Arc::new(nameless_file().map_err(|error| cannot_keep(file, &error))?);
    // The content has the scratch file to itself, so there is no stretch of it to give back.
    let content = ItemContent::scratch(scratch.clone(), 0..0);
    let compressed = (PartWriter::new(profile), Scratch::default());
    let mut spool =
        Spool { file, profile, compressed, scratch, content, is_silent: false, has_warned: false };
    let result = spool.copy(pieces, wakeups).and_then(|()| check_wakeup(wakeups.recv().ok()));
    if result.is_err() {
        file.outbox.send(Change::Withdraw(ITEM));
    }
    result
}

fn cannot_keep(file: &GrowingFile, error: &io::Error) -> Halt {
    Halt::Failed(format!(
        "{} cannot be read and kept: {error}; TMPDIR must have room for all of it",
        file.label
    ))
}

fn check_wakeup(wakeup: Option<Wakeup>) -> Result<(), Halt> {
    match wakeup {
        // Here a scan is only ever asked for because the content has been invalidated.
        Some(Wakeup::Rescan) => Err(Halt::Failed("its scratch file cannot be read".into())),
        Some(Wakeup::Stop) => Err(Halt::Stopped),
        Some(Wakeup::Credit(_)) | None => Ok(()),
    }
}

fn offer(file: &GrowingFile, content: Arc<dyn Content>, object: ItemObject) {
    let item = Item {
        id: ITEM,
        cohort: 0,
        content,
        file: file.info.clone(),
        parts: vec![object],
        entries: 1,
        delta: None,
    };
    file.outbox.send(Change::Offer(Box::new(item)));
}

struct Spool<'a> {
    file: &'a mut GrowingFile,
    profile: Profile,
    scratch: Arc<File>,
    content: Arc<ItemContent>,
    /// With `--compress`, the parts are made here and kept there.
    compressed: (PartWriter, Scratch),
    /// Whether the status says that the input has paused, and whether the log ever has.
    is_silent: bool,
    has_warned: bool,
}

impl Spool<'_> {
    fn copy(&mut self, pieces: &Pieces, wakeups: &mpsc::Receiver<Wakeup>) -> Result<(), Halt> {
        let start = Instant::now();
        let mut last_input = start;
        let mut next_cut = start + MIN_PART_TIME;
        loop {
            check_wakeup(wakeups.try_recv().ok())?;
            let piece = pieces
                .recv_timeout(TICK)
                .ok()
                .transpose()
                .map_err(|error| cannot_keep(self.file, &error))?;
            if piece.is_some() {
                last_input = Instant::now();
            }
            self.show_silence(last_input.elapsed() >= SILENCE);
            match piece {
                Some(Piece::Bytes(bytes)) => {
                    (&*self.scratch)
                        .write_all(&bytes)
                        .map_err(|error| cannot_keep(self.file, &error))?;
                    self.file.append(&bytes);
                }
                Some(Piece::End) => break,
                None => {}
            }
            self.check_size()?;
            // Other receivers cannot join parts, so for them there are as few as can be.
            let is_due = Instant::now() >= next_cut && !self.profile.is_compat;
            let full = if self.file.compression.is_some() {
                COMPRESSED_BATCH_BYTES
            } else {
                self.profile.part_size
            };
            while self.file.uncut_bytes() >= if is_due { 1 } else { full } {
                self.offer_part()?;
                next_cut = Instant::now() + MIN_PART_TIME.max(start.elapsed() / PART_TIME_DIVISOR);
            }
        }
        let (size, sha256) = self.file.end();
        if size == 0 {
            // An empty file has nothing to compress.
            self.file.compression = None;
            self.file.info.compression = None;
            self.offer_part()?;
        }
        while self.file.uncut_bytes() > 0 {
            self.offer_part()?;
        }
        self.file.outbox.send(Change::Digest {
            item: ITEM,
            size,
            hashed: Hashed { sha256, zero_bytes: 0 },
        });
        self.file.outbox.send(Change::Whole(true));
        Ok(())
    }

    /// Fails if the input has outgrown the parts that are left, or is known to be going to.
    fn check_size(&self) -> Result<(), Halt> {
        let as_if_full =
            u64::from(self.file.part_count()) * self.profile.part_size + self.file.uncut_bytes();
        let size = as_if_full.max(self.file.info.expected_size.unwrap_or(0));
        self.profile.refusal_of_size(size).map(Halt::Failed).map_or(Ok(()), Err)
    }

    /// Offers as much as a part can hold.
    fn offer_part(&mut self) -> Result<(), Halt> {
        let length = self.file.uncut_bytes().min(self.profile.part_size);
        let part = self.file.cut(length);
        if let Some(compression) = self.file.compression {
            return self.offer_compressed(compression, part.offset..part.offset + length);
        }
        let is_all = self.file.info.size == Some(length);
        let md5 =
            if self.profile.is_compat { self.md5(part.offset..part.offset + length) } else { None };
        let object =
            ItemObject { part: (!is_all).then_some(part), oti: self.profile.oti(length), md5 };
        offer(self.file, self.content.clone(), object);
        Ok(())
    }

    fn offer_compressed(
        &mut self,
        compression: Compression,
        range: Range<u64>,
    ) -> Result<(), Halt> {
        // The room of the plain bytes is given back, unless some part has not shrunk and is sent
        // from there.
        let plain = ItemContent::scratch(self.scratch.clone(), range.clone());
        let (parts, scratch) = &mut self.compressed;
        let finish = |parts: &mut PartWriter| {
            if let Some(FinishedPart { content, object }) = parts.finish(&plain, range.start) {
                self.file.outbox.count_compressed(&object);
                offer(self.file, content, object);
            }
        };
        compression.for_each_frame(
            range.end - range.start,
            |offset, buffer| plain.read(offset, buffer),
            |frame| {
                if parts.add(frame, scratch)? {
                    finish(parts);
                }
                Ok(())
            },
        )?;
        finish(parts);
        Ok(())
    }

    fn md5(&self, range: Range<u64>) -> Option<Md5> {
        let mut hasher = Hasher::new(Algorithms::Sha256AndMd5);
        // A failure invalidates the content, which the sender then finds.
        self.content.hash(range, &mut hasher).ok()?;
        hasher.md5()
    }

    fn show_silence(&mut self, is_silent: bool) {
        if is_silent == std::mem::replace(&mut self.is_silent, is_silent) {
            return;
        }
        let mut findings = Findings::default();
        if is_silent {
            let reason = "it is still open, and nothing comes";
            findings.add_wait(&self.file.label, reason);
            if !std::mem::replace(&mut self.has_warned, true) {
                self.file.outbox.warn(format!("waiting for {}: {reason}", self.file.label));
            }
        }
        self.file.outbox.publish(&findings);
    }
}
