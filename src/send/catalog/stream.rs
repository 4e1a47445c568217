//! `--stream`: cutting the input into segments as it comes, as far ahead as there is room.
//!
//! The first segment is empty, so that receivers can report before there is any input. So is the last,
//! which gives the length and the digest of the whole.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::findings::Findings;
use super::input::{self, Input};
use super::messages::{Change, Item, ItemId, ItemObject, Wakeup};
use super::outbox::Outbox;
use crate::base::digest::{Algorithms, Digest, Hasher, Tag};
use crate::base::random;
use crate::base::time::{Throttle, Wall};
use crate::send::Event;
use crate::send::rate::SharedRate;
use crate::send::source::Source;
use crate::wire::fdt::{FileInfo, Marks, Part};
use crate::wire::{Name, PartIndex};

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

/// How much of a stream may be in memory.
#[derive(Clone, Copy)]
pub(in crate::send) struct StreamLimits {
    pub(in crate::send) window_bytes: u64,
    pub(in crate::send) max_segment_bytes: u64,
    /// Whether a segment gives its room back once it is sent, and not once receivers have it.
    pub(in crate::send) is_one_way: bool,
}

impl StreamLimits {
    /// The room that a segment takes. A short one counts as longer, so that not too many are in the
    /// air, and input that comes faster than they can go gathers into larger ones.
    pub(in crate::send) fn room_for(self, length: u64) -> u64 {
        if length == 0 { 0 } else { length.max(self.max_segment_bytes / 2) }
    }
}

/// Why there is no more to do.
enum Halt {
    Stopped,
    Unreadable(io::Error),
}

pub(super) struct StreamReader {
    /// It has no size until the input has ended.
    file: FileInfo,
    limits: StreamLimits,
    rate: SharedRate,
    outbox: Outbox,
    wakeups: mpsc::Receiver<Wakeup>,
    start: Instant,
    tiny_segments: Throttle,
    /// How many more bytes the session has room for. The last segment may have overdrawn it.
    room: i64,
    hasher: Hasher,
    next_part: Part,
    next_item: u64,
}

impl StreamReader {
    pub(super) fn new(
        name: Name,
        limits: StreamLimits,
        rate: SharedRate,
        outbox: Outbox,
        wakeups: mpsc::Receiver<Wakeup>,
    ) -> Self {
        let marks = Marks { tag: Tag(random()), offered: Wall::now(), is_bundle: false };
        Self {
            file: FileInfo { marks: Some(marks), ..FileInfo::new(name) },
            limits,
            start: Instant::now(),
            tiny_segments: Throttle::new(TINY_BURST, TINY_INTERVAL),
            rate,
            outbox,
            wakeups,
            room: 0,
            hasher: Hasher::new(Algorithms::Sha256),
            next_part: Part::default(),
            next_item: 0,
        }
    }

    /// Reads the file, or without one standard input.
    pub(super) fn run(mut self, path: Option<PathBuf>) {
        self.file.expected_size = input::expected_size(path.as_deref());
        let title = self.file.title();
        self.outbox.emit(Event::Offered { title, size: None, entries: 1, is_sequel: false });
        self.offer(Vec::new());
        match self.offer_input(path) {
            Ok(()) => self.finish(),
            Err(Halt::Stopped) => {}
            Err(Halt::Unreadable(error)) => {
                let reason = format!("it cannot be read: {error}");
                let mut findings = Findings::default();
                findings.add_failure(&self.file.name, &reason);
                self.outbox.emit(Event::Failed { name: self.file.name.to_string(), reason });
                self.outbox.publish(&findings);
                self.outbox.send(Change::Abandon);
            }
        }
    }

    fn offer_input(&mut self, path: Option<PathBuf>) -> Result<(), Halt> {
        let inputs = input::start_reading(path).map_err(Halt::Unreadable)?;
        let mut gathered = Vec::new();
        let mut has_ended = false;
        while !has_ended || !gathered.is_empty() {
            self.await_room()?;
            let lengths = self.segment_lengths();
            has_ended = has_ended || self.gather(&inputs, &mut gathered, lengths.longest)?;
            if !gathered.is_empty() {
                let length =
                    if gathered.len() < lengths.longest { gathered.len() } else { lengths.full };
                let rest = gathered.split_off(length);
                self.offer(std::mem::replace(&mut gathered, rest));
            }
        }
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
    fn gather(
        &mut self,
        inputs: &mpsc::Receiver<io::Result<Input>>,
        gathered: &mut Vec<u8>,
        limit: usize,
    ) -> Result<bool, Halt> {
        let mut due = (!gathered.is_empty()).then(|| Instant::now() + GATHER_TIME);
        while gathered.len() < limit {
            let wait = due.map_or(IDLE_POLL, |due| due.saturating_duration_since(Instant::now()));
            match inputs.recv_timeout(wait).ok().transpose().map_err(Halt::Unreadable)? {
                Some(Input::Bytes(bytes)) => gathered.extend(bytes),
                Some(Input::End) => return Ok(true),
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
        self.await_room()?;
        if self.limits.is_one_way && self.room < self.limits.window_bytes as i64 {
            return Ok(false);
        }
        Ok(length >= TINY_BYTES || self.tiny_segments.allows(self.start.elapsed()))
    }

    fn await_room(&mut self) -> Result<(), Halt> {
        loop {
            let wait = if self.room > 0 { Duration::ZERO } else { Duration::MAX };
            match self.wakeups.recv_timeout(wait) {
                Ok(Wakeup::Room(bytes)) => self.room += bytes as i64,
                // Here a scan is only ever asked for because a source is spoiled.
                Ok(Wakeup::Rescan) => {
                    return Err(Halt::Unreadable(io::Error::other(
                        "a segment could not be encoded",
                    )));
                }
                Ok(Wakeup::Stop) | Err(RecvTimeoutError::Disconnected) => {
                    return Err(Halt::Stopped);
                }
                Err(RecvTimeoutError::Timeout) => return Ok(()),
            }
        }
    }

    fn offer(&mut self, mut bytes: Vec<u8>) {
        bytes.shrink_to_fit();
        self.hasher.update(&bytes);
        let part = self.next_part;
        let length = bytes.len() as u64;
        // An empty segment has no packets, so a receiver would wait in vain for a part of its own.
        if length > 0 {
            self.next_part = Part {
                index: PartIndex(part.index.0.wrapping_add(1)),
                offset: part.offset + length,
            };
        }
        self.room -= self.limits.room_for(length) as i64;
        self.outbox.send(Change::Offer(Box::new(Item {
            difference: None,
            id: ItemId(self.next_item),
            cohort: 0,
            file: FileInfo { segment_sha256: Some(Digest::of(&bytes)), ..self.file.clone() },
            source: Source::memory(part.offset, bytes),
            parts: vec![ItemObject { part: Some(part), length, md5: None }],
            entries: 0,
        })));
        self.next_item += 1;
    }

    fn finish(mut self) {
        let size = self.next_part.offset;
        let sha256 = self.hasher.sha256();
        if size == 0 {
            self.outbox.warn(
                "the stream was empty; check that the command before the pipe has not failed"
                    .into(),
            );
        }
        self.file.size = Some(size);
        self.file.sha256 = Some(sha256);
        self.offer(Vec::new());
        self.outbox.emit(Event::Hashed { title: self.file.title(), sha256 });
        self.outbox.send(Change::StreamEnd { size, sha256 });
        self.outbox.send(Change::Whole(true));
    }
}

struct SegmentLengths {
    /// Segments have this length while input comes faster than the link takes it.
    full: usize,
    longest: usize,
}
