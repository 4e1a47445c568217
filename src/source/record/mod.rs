//! Numbering the files of a hot folder, so that a receiver can tell which it has missed.
//!
//! A number is *open* from before its file's first packet until the sender is done with that file.
//! It stays open through a restart, and while its file is packed anew.

mod file;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::path::Path;

use file::RecordFile;
pub(crate) use file::{Line, default_state, read_all};

use super::Outbox;
use super::content::FileIdentity;
use crate::base::digest::{Digest, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::proto::sender::{Change, RecordUpdate};
use crate::wire::Name;
use crate::wire::record::Entry;

/// A sender that starts is given so many of the last entries to repeat, which is more than it has
/// room for.
const RECENT_ENTRIES: usize = 32_768;

/// A version of a regular file that is about to be offered.
pub(super) struct NewFile {
    pub(super) name: Name,
    pub(super) identity: FileIdentity,
    pub(super) sha256: Option<Digest>,
    pub(super) offered: Wall,
}

pub(super) struct Record {
    id: Tag,
    last: u64,
    open: HashMap<Name, OpenEntry>,
    /// Without a file, the record lasts only as long as the run.
    file: Option<RecordFile>,
    /// These lines are neither on the disk nor known to the sender yet.
    unsaved: Vec<Line>,
    outbox: Outbox,
}

struct OpenEntry {
    entry: Entry,
    content: Tag,
}

impl Record {
    /// Takes up the folder's record in this state directory, or else begins one.
    pub(super) fn open(state: Option<&Path>, folder: &Path, outbox: Outbox) -> Self {
        let mut record = Self {
            id: Tag(random()),
            last: 0,
            open: HashMap::new(),
            file: None,
            unsaved: Vec::new(),
            outbox,
        };
        let state = state
            .ok_or_else(|| io::Error::other("there is no state directory outside the hot folder"));
        match state.and_then(|state| record.load(state, folder)) {
            Ok(recent) => record.tell_sender(recent),
            Err(error) => {
                record.open.clear();
                record.go_on_in_memory(&error);
            }
        }
        record
    }

    /// Returns the recent entries.
    fn load(&mut self, state: &Path, folder: &Path) -> io::Result<Vec<Entry>> {
        let mut recent = VecDeque::new();
        let mut has_head = false;
        let file = RecordFile::open(state, folder, |line| match line {
            Line::Head { id, .. } => {
                self.id = id;
                has_head = true;
            }
            Line::Numbered { entry, content } => {
                self.last = self.last.max(entry.number);
                self.open.insert(entry.name.clone(), OpenEntry { entry, content });
            }
            Line::Ended(entry) => {
                self.last = self.last.max(entry.number);
                self.open.remove(&entry.name);
                recent.push_back(entry);
                recent.drain(..recent.len().saturating_sub(RECENT_ENTRIES));
            }
        })?;
        if !has_head {
            file.append(&[Line::Head { id: self.id, folder: folder.into() }])?;
        }
        self.file = Some(file);
        Ok(recent.into())
    }

    /// A number that is not on the disk would be given again after a restart. So this begins a
    /// record with another identifier.
    fn go_on_in_memory(&mut self, error: &io::Error) {
        self.outbox.warn(format!(
            "the record of sent files lasts only until this run ends: {error}; give --state a directory to keep it in"
        ));
        self.id = Tag(random());
        self.file = None;
        self.last = 0;
        for OpenEntry { entry, .. } in self.open.values_mut() {
            self.last += 1;
            entry.number = self.last;
        }
        self.tell_sender(Vec::new());
    }

    pub(super) fn is_open(&self, name: &Name) -> bool {
        self.open.contains_key(name)
    }

    /// Gives the file a number, unless it has an open one. That is on the disk after the next
    /// [`save`](Self::save).
    pub(super) fn number(&mut self, file: NewFile) {
        let NewFile { name, identity, sha256, offered } = file;
        let content = identity.content();
        if let Some(open) = self.open.get_mut(&name) {
            let is_same = match (open.entry.sha256, sha256) {
                (Some(old), Some(new)) => old == new,
                _ => open.content == content,
            };
            if is_same {
                // The clock may have been set back since the last run.
                open.entry.offered = open.entry.offered.min(offered);
                return;
            }
            open.entry.is_replaced = true;
            self.end(&name, None);
        }
        self.last += 1;
        let entry = Entry {
            number: self.last,
            name: name.clone(),
            size: identity.size(),
            sha256,
            offered,
            ended: Wall(0),
            is_replaced: false,
        };
        self.unsaved.push(Line::Numbered { entry: entry.clone(), content });
        self.open.insert(name, OpenEntry { entry, content });
    }

    /// Notes that the sender is done with the file, whose digest may be known by now.
    pub(super) fn end(&mut self, name: &Name, sha256: Option<Digest>) {
        if let Some(OpenEntry { entry, .. }) = self.open.remove(name) {
            self.unsaved.push(Line::Ended(Entry {
                sha256: sha256.or(entry.sha256),
                ended: Wall::now(),
                ..entry
            }));
        }
    }

    /// Ends the open numbers whose files will not be sent any more.
    pub(super) fn end_if(&mut self, is_gone: impl Fn(&Name) -> bool) {
        let gone: Vec<Name> = self.open.keys().filter(|name| is_gone(name)).cloned().collect();
        gone.iter().for_each(|name| self.end(name, None));
    }

    /// Notes the digest of a large file, which comes after its number.
    pub(super) fn set_digest(&mut self, name: &Name, sha256: Digest) {
        if let Some(OpenEntry { entry, content }) =
            self.open.get_mut(name).filter(|open| open.entry.sha256 != Some(sha256))
        {
            entry.sha256 = Some(sha256);
            self.unsaved.push(Line::Numbered { entry: entry.clone(), content: *content });
        }
    }

    /// Puts the changes on the disk, and only then tells the sender of them.
    pub(super) fn save(&mut self) {
        if self.unsaved.is_empty() {
            return;
        }
        let lines = std::mem::take(&mut self.unsaved);
        let saved = self.file.as_ref().map_or(Ok(()), |file| file.append(&lines));
        let ended = lines
            .into_iter()
            .filter_map(|line| if let Line::Ended(entry) = line { Some(entry) } else { None });
        let mut entries: Vec<Entry> = ended.collect();
        if let Err(error) = saved {
            self.go_on_in_memory(&error);
            for entry in &mut entries {
                self.last += 1;
                entry.number = self.last;
            }
        }
        self.tell_sender(entries);
    }

    fn tell_sender(&self, entries: Vec<Entry>) {
        let ended = self.open.values().map(|open| open.entry.number - 1).fold(self.last, u64::min);
        self.outbox.send(Change::Record(RecordUpdate {
            id: self.id,
            last: self.last,
            ended,
            entries,
        }));
    }
}
