//! Standard input, which is kept in a scratch file and offered part by part as it comes.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::findings::Findings;
use super::input::{self, Input};
use super::messages::{Change, Hashed, Item, ItemId, ItemObject, Wakeup};
use super::outbox::Outbox;
use super::reporter::{Fate, Reporter};
use crate::base::digest::{Algorithms, Hasher, Md5, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::send::Event;
use crate::send::profile::Profile;
use crate::send::source::{self, Source};
use crate::wire::fdt::{FileInfo, Marks, Part};
use crate::wire::{Name, PartIndex};

/// Standard input is the only item of its run.
const ITEM: ItemId = ItemId(0);
/// A part gathers input for at least this long. So sending starts soon, and a short input is still
/// one object.
const MIN_PART_TIME: Duration = Duration::from_millis(400);
/// A later part gathers for the time so far divided by this, so that a long input has few parts.
const PART_TIME_DIVISOR: u32 = 3;
/// While nothing comes, the reader wakes this often to see whether a part is due.
const TICK: Duration = Duration::from_millis(100);
/// Input that pauses for this long is said to be waited for.
const SILENCE: Duration = Duration::from_secs(5);

/// Why standard input is left out.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("standard input cannot be read and kept: {0}; TMPDIR must have room for all of it")]
    Copy(#[from] io::Error),
    #[error("{0}")]
    TooLarge(String),
    #[error("its scratch file cannot be read")]
    ReadBack,
}

pub(super) struct StdinReader {
    name: Name,
    profile: Profile,
    outbox: Outbox,
    reporter: Reporter,
    stop: CancellationToken,
    /// Whether the status says that the input has paused.
    is_silent: bool,
}

impl StdinReader {
    pub(super) fn new(
        name: Name,
        profile: Profile,
        outbox: Outbox,
        stop: CancellationToken,
    ) -> Self {
        let reporter = Reporter::new(outbox.clone());
        Self { name, profile, outbox, reporter, stop, is_silent: false }
    }

    /// Offers all the input, and then stays until the catalog is stopped.
    pub(super) fn run(mut self, wakeups: &mpsc::Receiver<Wakeup>) {
        if let Err(failure) = self.copy_input() {
            self.abandon(&failure);
        } else if let Ok(Wakeup::Rescan) = wakeups.recv() {
            // Here a scan is only ever asked for because the source is spoiled.
            self.abandon(&Failure::ReadBack);
        }
    }

    fn copy_input(&mut self) -> Result<(), Failure> {
        let mut item = GrowingItem::new(self.name.clone(), self.profile)?;
        item.file.expected_size = input::expected_size(None);
        let inputs = input::start_reading(None)?;
        let title = item.file.title();
        self.outbox.emit(Event::Offered { title, size: None, entries: 1, is_sequel: false });

        let start = Instant::now();
        let mut last_input = start;
        let mut next_cut = start + MIN_PART_TIME;
        while !self.stop.is_cancelled() {
            if let Ok(input) = inputs.recv_timeout(TICK) {
                last_input = Instant::now();
                self.show_silence(last_input);
                match input? {
                    Input::Bytes(bytes) => item.append(&bytes)?,
                    Input::End => {
                        self.finish(item);
                        break;
                    }
                }
            } else {
                self.show_silence(last_input);
            }
            self.check_size(&item)?;
            // Other receivers cannot join parts, so for them there are as few as can be.
            let is_due = Instant::now() >= next_cut && !self.profile.is_compat;
            let least_part = if is_due { 1 } else { self.profile.part_size };
            while item.uncut_bytes() >= least_part {
                self.outbox.send(item.cut_part());
                next_cut = Instant::now() + MIN_PART_TIME.max(start.elapsed() / PART_TIME_DIVISOR);
            }
        }
        Ok(())
    }

    /// Fails if the input has outgrown the parts that are left, or is known to be going to.
    fn check_size(&self, item: &GrowingItem) -> Result<(), Failure> {
        let as_if_full =
            u64::from(item.next_part.index.0) * self.profile.part_size + item.uncut_bytes();
        let size = as_if_full.max(item.file.expected_size.unwrap_or(0));
        self.profile.refusal_of_size(size).map(Failure::TooLarge).map_or(Ok(()), Err)
    }

    /// Offers the rest of an input that has ended, and gives its size and digest.
    fn finish(&self, mut item: GrowingItem) {
        let size = item.size;
        let sha256 = item.hasher.sha256();
        item.file.size = Some(size);
        item.file.sha256 = Some(sha256);
        while item.uncut_bytes() > 0 {
            self.outbox.send(item.cut_part());
        }
        if size == 0 {
            self.outbox.send(item.cut_part());
            self.outbox.warn(format!(
                "standard input was empty, so {} is sent as an empty file; \
                 check that the command before the pipe has not failed",
                self.name
            ));
        }
        self.outbox.emit(Event::Hashed { title: item.file.title(), sha256 });
        self.outbox.send(Change::Digest {
            item: ITEM,
            size,
            hashed: Hashed { sha256, zero_bytes: 0 },
        });
        self.outbox.send(Change::Whole(true));
    }

    /// Shows in the status whether the input has paused. The log is told of the first pause.
    fn show_silence(&mut self, last_input: Instant) {
        let is_silent = last_input.elapsed() >= SILENCE;
        if is_silent == self.is_silent {
            return;
        }
        self.is_silent = is_silent;
        let mut findings = Findings::default();
        if is_silent {
            let name = "standard input";
            let reason = "it is still open, and nothing comes";
            findings.add_wait(&name, reason);
            self.reporter.report_once(Fate::HeldBack, name.into(), reason);
            self.reporter.finish_scan();
        }
        self.outbox.publish(&findings);
    }

    fn abandon(&mut self, failure: &Failure) {
        let reason = failure.to_string();
        let mut findings = Findings::default();
        findings.add_failure(&self.name, &reason);
        self.reporter.report(Fate::Failed, self.name.to_string(), &reason);
        self.outbox.send(Change::Withdraw(ITEM));
        self.outbox.publish(&findings);
        self.outbox.send(Change::Abandon);
    }
}

/// The input so far, and how much of it has been cut into parts.
struct GrowingItem {
    profile: Profile,
    /// It has no size until the input has ended.
    file: FileInfo,
    scratch: Arc<File>,
    source: Arc<Source>,
    hasher: Hasher,
    size: u64,
    next_part: Part,
}

impl GrowingItem {
    fn new(name: Name, profile: Profile) -> io::Result<Self> {
        let scratch = Arc::new(source::scratch_file()?);
        let marks = Marks { tag: Tag(random()), offered: Wall::now(), is_bundle: false };
        Ok(Self {
            profile,
            file: FileInfo { marks: Some(marks), ..FileInfo::new(name) },
            // The source has the file to itself, so there is no stretch of it to give back.
            source: Source::scratch(scratch.clone(), 0..0),
            scratch,
            hasher: Hasher::new(Algorithms::Sha256),
            size: 0,
            next_part: Part::default(),
        })
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        (&*self.scratch).write_all(bytes)?;
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
        Ok(())
    }

    fn uncut_bytes(&self) -> u64 {
        self.size - self.next_part.offset
    }

    /// Cuts off as much as a part can hold, and returns the change that offers it.
    fn cut_part(&mut self) -> Change {
        let part = self.next_part;
        let length = self.uncut_bytes().min(self.profile.part_size);
        let end = part.offset + length;
        self.next_part = Part { index: PartIndex(part.index.0 + 1), offset: end };

        let is_all = self.file.size == Some(length);
        let md5 = if self.profile.is_compat { self.md5(part.offset..end) } else { None };
        Change::Offer(Box::new(Item {
            difference: None,
            id: ITEM,
            cohort: 0,
            source: self.source.clone(),
            file: self.file.clone(),
            parts: vec![ItemObject { part: (!is_all).then_some(part), length, md5 }],
            entries: 1,
        }))
    }

    fn md5(&self, range: Range<u64>) -> Option<Md5> {
        let mut hasher = Hasher::new(Algorithms::Sha256AndMd5);
        // A failure spoils the source, which the producer then finds.
        self.source.hash(range, &mut hasher).ok()?;
        hasher.md5()
    }
}
