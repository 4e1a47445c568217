//! Standard input, which is spooled to a scratch file and offered part by part as it comes.

use std::io::{self, Read, Write};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::troubles::{Fate, Findings};
use super::{Catalog, Change, Item, ItemId, Piece};
use crate::base::digest::{Hasher, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::send::Event;
use crate::send::source::{Source, scratch_file};
use crate::wire::Name;
use crate::wire::fdt::{FileInfo, Marks, Part};

/// The first part is cut after this long, and each later one after a third of the time so far.
const FIRST_CUT: Duration = Duration::from_millis(400);
/// Input that pauses for this long is said to be waited for.
const SILENCE: Duration = Duration::from_secs(5);
pub(super) const ITEM: ItemId = ItemId(0);

impl Catalog {
    pub(super) fn stream(&mut self, name: &Name) -> io::Result<()> {
        let scratch = Arc::new(scratch_file()?);
        let (chunks, queue) = mpsc::sync_channel(4);
        // A read can block for ever, and must not keep what has come from being offered.
        crate::base::spawn("stdin", move || {
            loop {
                let mut chunk = vec![0; 64 << 10];
                let result = io::stdin().read(&mut chunk).map(|length| chunk[..length].to_vec());
                if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
                    continue;
                }
                let is_last = !result.as_ref().is_ok_and(|chunk| !chunk.is_empty());
                if chunks.send(result).is_err() || is_last {
                    return;
                }
            }
        })?;

        let marks = Some(Marks { tag: Tag(random()), offered: Wall::now(), is_bundle: false });
        let (mut file, source) = (
            FileInfo { marks, ..FileInfo::new(name.clone()) },
            Source::scratch(scratch.clone(), 0..0),
        );
        let (mut hasher, mut size, mut part) = (Hasher::new(false), 0, Part::default());
        let (start, mut cut_at) = (Instant::now(), FIRST_CUT);
        (self.observer)(&Event::Offered {
            title: file.title(),
            size: None,
            entries: 1,
            is_sequel: false,
        });
        let mut last_input = start;
        let mut is_waiting = false;
        while !self.is_stopped() {
            let chunk = queue.recv_timeout(FIRST_CUT / 4).ok().transpose()?;
            if chunk.is_some() {
                last_input = Instant::now();
            }
            if is_waiting != (last_input.elapsed() >= SILENCE) {
                is_waiting = !is_waiting;
                self.note_silence(is_waiting);
            }
            let is_last = chunk.as_ref().is_some_and(Vec::is_empty);
            let chunk = chunk.unwrap_or_default();
            (&*scratch).write_all(&chunk)?;
            hasher.update(&chunk);
            size += chunk.len() as u64;
            if is_last {
                (file.size, file.sha256) = (Some(size), Some(hasher.sha256()));
            }
            // Other receivers cannot join parts, so for them there are as few as can be.
            let is_due = is_last || start.elapsed() >= cut_at && !self.profile.is_compat;
            while size - part.offset >= self.profile.part_size
                || is_due && (size > part.offset || is_last && part.index.0 == 0)
            {
                let length = (size - part.offset).min(self.profile.part_size);
                let is_all = is_last && length == size;
                let md5 = self.md5(&source, part.offset..part.offset + length);
                let parts = vec![Piece { part: (!is_all).then_some(part), length, md5 }];
                let item = Item {
                    id: ITEM,
                    cohort: 0,
                    source: source.clone(),
                    file: file.clone(),
                    parts,
                    entries: 1,
                };
                self.send(Change::Offer(Box::new(item)));
                part = Part {
                    index: crate::wire::PartIndex(part.index.0 + 1),
                    offset: part.offset + length,
                };
                cut_at = start.elapsed() + FIRST_CUT.max(start.elapsed() / 3);
            }
            if is_last {
                if size == 0 {
                    let message = format!(
                        "standard input was empty, so {name} is sent as an empty file; \
                         check that the command before the pipe has not failed"
                    );
                    (self.observer)(&Event::Warning { message });
                }
                (self.observer)(&Event::Hashed { title: file.title(), sha256: hasher.sha256() });
                self.send(Change::Digest { item: ITEM, size, sha256: hasher.sha256() });
                self.send(Change::Whole(true));
                break;
            }
        }
        Ok(())
    }

    /// Shows in the status whether the input has paused. The log is told of the first pause.
    fn note_silence(&mut self, is_waiting: bool) {
        let mut findings = Findings::default();
        if is_waiting {
            let name = "standard input";
            let reason = "it is still open, and nothing comes";
            findings.add_wait(&name, reason);
            self.reporter.report_once(Fate::HeldBack, name.into(), reason);
            self.reporter.finish_scan();
        }
        self.publish(&findings);
    }

    fn md5(
        &self,
        source: &Source,
        range: std::ops::Range<u64>,
    ) -> Option<crate::base::digest::Md5> {
        let mut hasher = Some(Hasher::new(true)).filter(|_| self.profile.is_compat)?;
        super::hasher::hash(source, range, &mut hasher).ok()?;
        hasher.md5()
    }
}
