//! `--stream`: cutting the input into segments as it comes, as far ahead as there is credit.
//!
//! The first segment is empty, so that receivers can report before there is any input. So is the last,
//! which gives the length and the digest of the whole.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::growing_file::{GrowingFile, Halt};
use super::reader::{Piece, Pieces};
use crate::base::digest::Digest;
use crate::base::time::Throttle;
use crate::proto::sender::{Change, Item, ItemId, ItemObject, Profile, StreamLimits};
use crate::source::content::ItemContent;
use crate::source::outbox::Wakeup;
use crate::source::settings::SharedRate;
use crate::wire::fdt::{FileInfo, Kind};

/// A segment is cut this long after its first byte, however short it is.
const GATHER_TIME: Duration = Duration::from_millis(80);
/// It is full when it has what the link carries in this time, or this many bytes if that is more.
const SEGMENT_TIME: Duration = Duration::from_millis(250);
const MIN_FULL_BYTES: u64 = 64 << 10;
/// With no way back, a segment's repair is all that bridges an outage. The default repair of one
/// that takes this long bridges 0.2 s.
const ONE_WAY_SEGMENT_TIME: Duration = Duration::from_millis(800);
/// Each segment costs some 6 kB of FDT. So after a few of fewer bytes than that, as a log makes
/// them, the next ones are at least this far apart.
const TINY_BYTES: usize = 6000;
const TINY_BURST: u32 = 4;
const TINY_INTERVAL: Duration = Duration::from_millis(400);
/// While a segment is due and may not go yet, the reader looks this often whether it may.
const HELD_POLL: Duration = Duration::from_millis(10);
/// While nothing comes, the reader looks this often whether it has been stopped.
const IDLE_POLL: Duration = Duration::from_millis(500);

pub(super) struct StreamCutter<'a> {
    file: &'a mut GrowingFile,
    profile: Profile,
    limits: StreamLimits,
    rate: SharedRate,
    pieces: Pieces,
    wakeups: mpsc::Receiver<Wakeup>,
    start: Instant,
    tiny_segments: Throttle,
    /// How many more bytes may be offered. The last segment may have overdrawn it.
    credit: i64,
    next_item: u64,
}

impl<'a> StreamCutter<'a> {
    pub(super) fn new(
        file: &'a mut GrowingFile,
        profile: Profile,
        limits: StreamLimits,
        rate: SharedRate,
        pieces: Pieces,
        wakeups: mpsc::Receiver<Wakeup>,
    ) -> Self {
        let tiny_segments = Throttle::new(TINY_BURST, TINY_INTERVAL);
        Self {
            file,
            profile,
            limits,
            rate,
            pieces,
            wakeups,
            start: Instant::now(),
            tiny_segments,
            credit: 0,
            next_item: 0,
        }
    }

    pub(super) fn run(mut self) -> Result<(), Halt> {
        self.offer(Vec::new())?;
        let mut gathered = Vec::new();
        let mut has_ended = false;
        while !has_ended || !gathered.is_empty() {
            self.await_credit()?;
            let lengths = self.segment_lengths();
            has_ended = has_ended || self.gather(&mut gathered, lengths.longest)?;
            if !gathered.is_empty() {
                let length =
                    if gathered.len() < lengths.longest { gathered.len() } else { lengths.full };
                let rest = gathered.split_off(length);
                self.offer(std::mem::replace(&mut gathered, rest))?;
            }
        }
        let (size, sha256) = self.file.end();
        self.offer(Vec::new())?;
        self.file.outbox.send(Change::StreamEnd { size, sha256 });
        self.file.outbox.send(Change::Whole(true));
        Ok(())
    }

    fn segment_lengths(&self) -> SegmentLengths {
        let StreamLimits { max_segment_bytes, is_one_way, .. } = self.limits;
        let time = if is_one_way { ONE_WAY_SEGMENT_TIME } else { SEGMENT_TIME };
        let full = self.rate.get().bytes(time).max(MIN_FULL_BYTES).min(max_segment_bytes);
        // A short last segment would have too little repair for an outage, so it joins the one before.
        let longest = if is_one_way { (2 * full).min(max_segment_bytes) } else { full };
        SegmentLengths { full: full as usize, longest: longest as usize }
    }

    /// Adds input until there are `limit` bytes or a shorter segment may go. Returns whether the
    /// input has ended.
    fn gather(&mut self, gathered: &mut Vec<u8>, limit: usize) -> Result<bool, Halt> {
        let mut due = (!gathered.is_empty()).then(|| Instant::now() + GATHER_TIME);
        while gathered.len() < limit {
            let wait = due.map_or(IDLE_POLL, |due| due.saturating_duration_since(Instant::now()));
            match self
                .pieces
                .recv_timeout(wait)
                .ok()
                .transpose()
                .map_err(|error| Halt::Failed(format!("it cannot be read: {error}")))?
            {
                Some(Piece::Bytes(bytes)) => gathered.extend(bytes),
                Some(Piece::End) => return Ok(true),
                None if gathered.is_empty() => break,
                None => {}
            }
            if Instant::now() >= *due.get_or_insert_with(|| Instant::now() + GATHER_TIME) {
                if self.may_cut_short(gathered.len())? {
                    break;
                }
                due = Some(Instant::now() + HELD_POLL);
            }
        }
        Ok(false)
    }

    /// As in Nagle's algorithm, a one-way segment goes on growing while the link is busy with others.
    fn may_cut_short(&mut self, length: usize) -> Result<bool, Halt> {
        self.await_credit()?;
        if self.limits.is_one_way && self.credit < self.limits.buffer_bytes as i64 {
            return Ok(false);
        }
        Ok(length >= TINY_BYTES || self.tiny_segments.allows(self.start.elapsed()))
    }

    fn await_credit(&mut self) -> Result<(), Halt> {
        loop {
            let wait = if self.credit > 0 { Duration::ZERO } else { Duration::MAX };
            match self.wakeups.recv_timeout(wait) {
                Ok(Wakeup::Credit(bytes)) => self.credit += bytes as i64,
                // Here a scan is only ever asked for because some content has been invalidated.
                Ok(Wakeup::Rescan) => {
                    return Err(Halt::Failed("a segment could not be encoded".into()));
                }
                Ok(Wakeup::Stop) | Err(RecvTimeoutError::Disconnected) => {
                    return Err(Halt::Stopped);
                }
                Err(RecvTimeoutError::Timeout) => return Ok(()),
            }
        }
    }

    fn offer(&mut self, mut bytes: Vec<u8>) -> Result<(), Halt> {
        self.file.append(&bytes);
        let length = bytes.len() as u64;
        let mut part = self.file.cut(length);
        self.credit -= self.limits.credit_for(length) as i64;
        let kind = Kind::Stream { segment_sha256: Digest::of(&bytes) };
        if let Some(compression) = self.file.compression {
            part.plain_length = Some(length as u32);
            bytes = compression.shrink(bytes)?;
        }
        bytes.shrink_to_fit();
        let object = ItemObject {
            part: Some(part),
            oti: self.profile.segment_oti(bytes.len() as u64),
            md5: None,
        };
        if self.file.compression.is_some() {
            self.file.outbox.count_compressed(&object);
        }
        self.file.outbox.send(Change::Offer(Box::new(Item {
            id: ItemId(self.next_item),
            cohort: 0,
            content: ItemContent::memory(part.offset, bytes.into()),
            file: FileInfo { kind, ..self.file.info.clone() },
            parts: vec![object],
            entries: 0,
            delta: None,
        })));
        self.next_item += 1;
        Ok(())
    }
}

struct SegmentLengths {
    /// Segments have this length while input comes faster than the link takes it.
    full: usize,
    longest: usize,
}
