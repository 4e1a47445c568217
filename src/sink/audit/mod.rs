//! The *audit*, which compares what has arrived with what the senders' records say was sent.
//!
//! It has three [`LineLog`]s. `log` has the arrivals and the verdicts. `senders` says when each was
//! last heard, and is replaced as a whole. Only `rqcast audit` writes to `written-off`.

mod accounts;
mod line;
mod listing;
mod numbers;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use accounts::Accounts;
pub(crate) use line::Arrival;
use line::{Contact, JudgedFile, Line, Verdict};
pub use listing::{AuditedFile, AuditedRecord, FileState, Listing};

use super::out::directory::is_absent;
use super::out::output::OutputDirectory;
use super::out::state::StateDirectory;
use crate::base::line_log::LineLog;
use crate::base::time::Wall;
use crate::base::{lock, text};
use crate::event::ReceiveEvent;
use crate::proto::receiver::{NewsContent, NewsSource, RecordNews};
use crate::sys;
use crate::wire::record::{Entry, Mark};
use crate::wire::{FileName, Patterns};

const DIRECTORY: &str = "audit-v1";
const FORMAT: LineLog = LineLog("rqcast-audit 1");
const LOG: &str = "log";
const SENDERS: &str = "senders";
const WRITTEN_OFF: &str = "written-off";

/// While the disk takes nothing, so many lines wait in memory. Beyond that a restart judges their
/// files anew.
const MAX_UNSAVED_LINES: usize = 50_000;

pub(crate) struct Audit {
    state: StateDirectory,
    output: OutputDirectory,
    excludes: Patterns,
    books: Mutex<Books>,
}

/// What the audit knows, and what of that is not yet on the disk.
#[derive(Default)]
struct Books {
    accounts: Accounts,
    unsaved: Vec<Vec<u8>>,
    has_new_contacts: bool,
    /// So many bytes of `written-off` have been read.
    written_off_length: u64,
}

impl Books {
    fn add(&mut self, line: &Line) {
        self.accounts.apply(line);
        if self.unsaved.len() < MAX_UNSAVED_LINES {
            self.unsaved.push(line.to_bytes());
        }
    }
}

fn read_lines(path: &Path, mut visit: impl FnMut(Line)) -> io::Result<()> {
    let mut options = File::options();
    sys::files::refusing_links(sys::files::without_waiting(options.read(true)));
    let read =
        |file| FORMAT.read(&file, |fields| Line::parse(fields).into_iter().for_each(&mut visit));
    match options.open(path).and_then(read) {
        Err(error) if !is_absent(&error) => Err(text::io_error("read", path, error)),
        _ => Ok(()),
    }
}

impl Audit {
    /// Files that cannot be read are moved aside, since deliveries must not depend on the audit.
    pub(crate) fn open(state: StateDirectory, output: OutputDirectory, excludes: Patterns) -> Self {
        let audit = Self { state, output, excludes, books: Mutex::default() };
        let mut books = lock(&audit.books);
        for path in [LOG, SENDERS].map(|name| audit.path(name)) {
            if let Err(error) = read_lines(&path, |line| drop(books.accounts.apply(&line))) {
                tracing::warn!("{error}; it is moved aside, and the audit begins anew");
                let _ =
                    fs::rename(&path, path.with_extension(format!("damaged-{}", Wall::now().0)));
            }
        }
        if books.accounts.started.is_none() {
            books.add(&Line::Started(Wall::now()));
            // If this fails, the next save tries again and says so.
            let _ = audit.append(&mut books);
        }
        drop(books);
        audit
    }

    fn path(&self, name: &str) -> PathBuf {
        self.state.path().join(DIRECTORY).join(name)
    }

    /// Notes files that have just got their names. Those that no record numbers count only if they
    /// clear a missed one.
    pub(crate) fn note_arrivals(
        &self,
        files: impl IntoIterator<Item = Arrival>,
        are_recorded: bool,
    ) {
        let mut books = lock(&self.books);
        for file in files {
            if are_recorded
                || !books.accounts.by_record.is_empty()
                    && books.accounts.is_missed(accounts::key(&file.name, Some(file.sha256)))
            {
                books.add(&Line::Arrived(file));
            }
        }
        // If this fails, the next save tries again and says so.
        let _ = self.append(&mut books);
    }

    /// Whether any sender with a record has been heard.
    pub(crate) fn follows_records(&self) -> bool {
        !lock(&self.books).accounts.by_record.is_empty()
    }

    /// Takes what a sender has said, and returns the events for what that shows to be missed. This
    /// may read a whole file.
    pub(crate) fn handle(&self, news: RecordNews) -> Vec<ReceiveEvent> {
        let RecordNews { source, content } = news;
        if !lock(&self.books).accounts.has_room_for(source.record) {
            return Vec::new();
        }
        match content {
            NewsContent::Entry(entry) => self.handle_entry(source, entry).into_iter().collect(),
            NewsContent::Mark(mark) => self.handle_mark(source, mark),
            NewsContent::Closed => {
                let books = &mut *lock(&self.books);
                if let Some(contact) = books
                    .accounts
                    .by_record
                    .get_mut(&source.record)
                    .and_then(|account| account.contact.as_mut())
                {
                    contact.is_closed = true;
                    books.has_new_contacts = true;
                }
                Vec::new()
            }
        }
    }

    fn handle_mark(&self, source: NewsSource, mark: Mark) -> Vec<ReceiveEvent> {
        let books = &mut *lock(&self.books);
        let account = books.accounts.by_record.entry(mark.id).or_default();
        let known = account.contact;
        // Instances can come in any order.
        account.contact = Some(Contact {
            sender: source.sender,
            heard: source.heard,
            is_closed: false,
            first_last: known.map_or(mark.last, |known| known.first_last),
            last: known.map_or(0, |known| known.last).max(mark.last),
            ended: known.map_or(0, |known| known.ended).max(mark.ended),
        });
        books.has_new_contacts = true;
        let mut events = Vec::new();
        for numbers in account.judged.lacking(1..=mark.forgotten) {
            let is_excused =
                is_excused(&books.accounts, source, *numbers.end(), mark.forgotten_time);
            events.extend((!is_excused).then(|| ReceiveEvent::FileMissed {
                sender: source.sender,
                record: mark.id.to_string(),
                number: *numbers.start(),
                count: numbers::count(&numbers),
                file: None,
                size: None,
                sha256: None,
            }));
            books.add(&Line::Gap { record: mark.id, numbers, is_excused });
        }
        events
    }

    fn handle_entry(&self, source: NewsSource, entry: Entry) -> Option<ReceiveEvent> {
        let record = source.record;
        let key = accounts::key(&entry.name, entry.sha256);
        let find_arrival = |books: &Books| {
            books.accounts.arrived(key).filter(|arrived| arrived.offered >= entry.offered)
        };
        let books = lock(&self.books);
        if books
            .accounts
            .by_record
            .get(&record)
            .is_some_and(|account| account.judged.contains(entry.number))
        {
            return None;
        }
        let has_arrived = find_arrival(&books).is_some();
        // Deliveries go on while the file that has the name is hashed.
        drop(books);
        let is_in_place = !has_arrived
            && entry
                .sha256
                .is_some_and(|sha256| self.output.find(&entry.name, entry.size, sha256).is_some());
        let mut books = lock(&self.books);
        let arrived = find_arrival(&books);
        let verdict = if arrived.is_some() || is_in_place {
            Verdict::Delivered
        } else if entry.is_replaced || self.excludes.covers(entry.name.as_path(), false) {
            Verdict::Needless
        } else if is_excused(&books.accounts, source, entry.number, entry.ended) {
            Verdict::Excused
        } else {
            Verdict::Missed
        };
        let event = (verdict == Verdict::Missed).then(|| ReceiveEvent::FileMissed {
            sender: source.sender,
            record: record.to_string(),
            number: entry.number,
            count: 1,
            file: Some(FileName::file(entry.name.clone())),
            size: Some(entry.size),
            sha256: entry.sha256.map(|digest| digest.0),
        });
        let time = arrived.map_or(source.local_time(entry.ended), |arrived| arrived.time);
        let signer = arrived.map_or(source.signer, |arrived| arrived.signer);
        books.add(&Line::Judged(JudgedFile { record, entry, verdict, time, signer }));
        event
    }

    /// Writes what has changed, and returns how many files are missed now.
    pub(crate) fn save(&self) -> (u64, io::Result<()>) {
        let books = &mut *lock(&self.books);
        let result = self
            .append(books)
            .and_then(|()| self.write_contacts(books))
            .and(self.read_write_offs(books));
        (books.accounts.missed_count(), result)
    }

    fn append(&self, books: &mut Books) -> io::Result<()> {
        if !books.unsaved.is_empty() {
            self.append_to(&self.path(LOG), books.unsaved.iter().cloned())?;
            books.unsaved = Vec::new();
        }
        Ok(())
    }

    /// Nothing is synced. A verdict that a power cut loses is made again, and an arrival is then
    /// looked for on the disk.
    fn append_to(&self, path: &Path, lines: impl Iterator<Item = Vec<u8>>) -> io::Result<()> {
        let file =
            self.state.subdirectory(DIRECTORY).and_then(|_| sys::files::open_private_log(path));
        file.and_then(|file| FORMAT.append(&file, lines))
            .map_err(|error| text::io_error("write", path, error))
    }

    fn write_contacts(&self, books: &mut Books) -> io::Result<()> {
        if books.has_new_contacts {
            let contacts = books.accounts.by_record.iter().filter_map(|(&record, account)| {
                Some(Line::Heard(record, account.contact?).to_bytes())
            });
            let draft = self.path("new");
            // A crash may have left an earlier draft.
            let _ = fs::remove_file(&draft);
            self.append_to(&draft, contacts)?;
            fs::rename(draft, self.path(SENDERS))?;
            books.has_new_contacts = false;
        }
        Ok(())
    }

    fn read_write_offs(&self, books: &mut Books) -> io::Result<()> {
        let path = self.path(WRITTEN_OFF);
        let length = path.metadata().map_or(0, |metadata| metadata.len());
        if length != books.written_off_length {
            read_lines(&path, |line| drop(books.accounts.apply(&line)))?;
            books.written_off_length = length;
        }
        Ok(())
    }
}

/// Whether a number whose sending had `ended` by this time is older than the first receiver here.
/// One that was given after the record was first heard never is, whatever the clocks have done.
fn is_excused(accounts: &Accounts, source: NewsSource, number: u64, ended: Wall) -> bool {
    let contact = accounts.by_record.get(&source.record).and_then(|account| account.contact);
    contact.is_none_or(|contact| number <= contact.first_last)
        && accounts.started.is_some_and(|started| source.local_time(ended) < started)
}
