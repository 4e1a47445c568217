//! One scan: what is new, what has changed, and what is gone.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::walk::{Found, Sighting};
use super::{Catalog, Change, ItemId, Roots, SETTLE};
use crate::base::digest::Tag;
use crate::base::lock;
use crate::base::text::Printable;
use crate::base::time::Wall;
use crate::net::sys;
use crate::send::Event;
use crate::send::source::{self, Spoiled};
use crate::wire::Name;

/// In a bounded run, a file may be found changed this often.
const MAX_CHANGES: u8 = 20;
const RETRY: Duration = Duration::from_secs(30);

pub(super) struct Entry {
    identity: Tag,
    size: u64,
    /// The last scan that saw it.
    seen: u64,
    changes: u8,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// It has been as it is since this time.
    Settling(Instant),
    /// A writer has it, for as long as it likes.
    Open,
    /// It is to be offered now; again, if it has the time of an earlier offer.
    Due(Option<Wall>),
    Offered(ItemId, Wall),
    /// It is left alone until it changes, or for a while.
    Failed(Instant),
}

/// What a scan could not offer yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Backlog {
    None,
    /// Only files that writers have open, which the offer does not wait for.
    Open,
    Settling,
}

impl Catalog {
    pub(super) fn scan(&mut self, roots: &Roots) -> Backlog {
        self.scans += 1;
        self.withdraw_spoiled();
        let (mut troubles, mut failures) = (HashSet::new(), 0);
        let flow = roots.walk(&mut |sighting| {
            let (path, event) = match sighting {
                Sighting::Found(found) => {
                    self.consider(*found);
                    return if self.is_stopped() {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    };
                }
                Sighting::Skipped(path) => {
                    let message = format!(
                        "{} is skipped: sockets, FIFOs and devices in a tree are not sent",
                        Printable::path(&path)
                    );
                    (path, Event::Warning { message })
                }
                // What was there before is reported as gone, and once is enough.
                Sighting::Missing(_, name)
                    if self.entries.contains_key(&name) || self.vanished.contains(&name) =>
                {
                    return ControlFlow::Continue(());
                }
                Sighting::Missing(path, _) => {
                    failures += 1;
                    let name = Printable::path(&path).to_string();
                    (path, Event::Failed { name, reason: "it does not exist".into() })
                }
                Sighting::Failed(path, reason) => {
                    failures += 1;
                    let name = Printable::path(&path).to_string();
                    (path, Event::Failed { name, reason })
                }
            };
            if !self.troubles.contains(&path) {
                (self.observer)(&event);
            }
            troubles.insert(path);
            ControlFlow::Continue(())
        });
        if flow.is_break() {
            return Backlog::Settling;
        }
        self.troubles = troubles;
        self.take_the_rest();
        self.forget_unseen();

        let count = |picked: fn(&State) -> bool| {
            self.entries.values().filter(|entry| picked(&entry.state)).count()
        };
        lock(&self.status).failures =
            (failures + self.vanished.len() + count(|state| matches!(state, State::Failed(_))))
                as u64;
        match count(|state| matches!(state, State::Settling(_) | State::Due(_))) {
            0 if count(|state| matches!(state, State::Open)) == 0 => Backlog::None,
            0 => Backlog::Open,
            _ => Backlog::Settling,
        }
    }

    fn consider(&mut self, found: Found) {
        let (identity, size, now) =
            (source::identity(&found.metadata), found.metadata.len(), Instant::now());
        // What was named on the command line goes at once; all else may still be being written.
        let state = if self.scans == 1 && !self.is_watching() {
            State::Due(None)
        } else {
            State::Settling(now)
        };
        let new = Entry { identity, size, seen: 0, changes: 0, state };
        let entry = self.entries.entry(found.name.clone()).or_insert(new);
        entry.seen = self.scans;
        if entry.identity != identity {
            let (before, has_shrunk) = (entry.size, size < entry.size && found.metadata.is_file());
            (entry.identity, entry.size) = (identity, size);
            if let State::Offered(item, _) = entry.state {
                self.withdraw(item);
                self.report(
                    &found.name,
                    &if has_shrunk {
                        Spoiled::Failed(source::shrank(before, size))
                    } else {
                        Spoiled::Changed
                    },
                );
            }
            return self.unsettle(&found.name);
        }
        let state = entry.state;
        match state {
            State::Settling(since) if now < since + SETTLE => {}
            State::Settling(_) | State::Open if self.is_being_written(&found) => {
                self.entries.entry(found.name).and_modify(|entry| entry.state = State::Open);
            }
            State::Settling(_) | State::Open => self.take(found, None),
            State::Due(offered) => self.take(found, offered),
            State::Failed(since) if now >= since + RETRY && !self.is_bounded => {
                self.take(found, None)
            }
            _ => {}
        }
    }

    /// Only a hot folder waits for writers: a file that was named may be held open for ever.
    fn is_being_written(&self, found: &Found) -> bool {
        if !self.is_watching() || !found.metadata.is_file() {
            return false;
        }
        let certain = source::open(&found.path).ok().and_then(sys::has_writer);
        certain.unwrap_or_else(|| {
            self.watch.as_ref().is_some_and(|watch| watch.saw_unclosed_write(&found.path))
        })
    }

    fn unsettle(&mut self, name: &Name) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        entry.changes = entry.changes.saturating_add(1);
        entry.state = State::Settling(Instant::now());
        if self.is_bounded && entry.changes >= MAX_CHANGES {
            entry.state = State::Failed(Instant::now());
            if entry.changes == MAX_CHANGES {
                self.report(name, &Spoiled::Failed("it keeps changing; send a copy of it".into()));
            }
        }
    }

    pub(super) fn mark_offered(&mut self, name: &Name, item: ItemId, offered: Wall) {
        self.entries
            .entry(name.clone())
            .and_modify(|entry| entry.state = State::Offered(item, offered));
        self.vanished.remove(name);
    }

    /// The entry could not be read as it was found.
    pub(super) fn spoil(&mut self, name: &Name, why: &Spoiled) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        match why {
            Spoiled::Changed => self.unsettle(name),
            Spoiled::Failed(_) => {
                if !matches!(
                    std::mem::replace(&mut entry.state, State::Failed(Instant::now())),
                    State::Failed(_)
                ) {
                    self.report(name, why);
                }
            }
        }
    }

    fn report(&self, name: &Name, why: &Spoiled) {
        (self.observer)(&match why {
            Spoiled::Failed(reason) => {
                Event::Failed { name: name.to_string(), reason: reason.clone() }
            }
            Spoiled::Changed => Event::Withdrawn { name: name.clone() },
        });
    }

    /// Takes an item out of the air. Its members are then due again, as they were.
    fn withdraw(&mut self, item: ItemId) {
        let Some((source, members)) = self.items.remove(&item) else { return };
        source.spoil(Spoiled::Changed);
        self.send(Change::Withdraw(item));
        for name in members {
            if let Some(entry) = self.entries.get_mut(&name)
                && let State::Offered(_, offered) = entry.state
            {
                entry.state = State::Due(Some(offered));
            }
        }
    }

    fn withdraw_spoiled(&mut self) {
        let spoiled = self.items.iter().filter_map(|(&id, (source, members))| {
            Some((id, source.spoiled()?.clone(), members.clone()))
        });
        for (item, why, members) in spoiled.collect::<Vec<_>>() {
            self.withdraw(item);
            for name in members {
                match why {
                    // In a hot folder, that is how sending is stopped.
                    Spoiled::Failed(_)
                        if self
                            .folder
                            .as_ref()
                            .is_some_and(|folder| !folder.join(name.as_path()).exists()) => {}
                    Spoiled::Failed(_) => self.spoil(&name, &why),
                    Spoiled::Changed => {
                        self.report(&name, &why);
                        self.unsettle(&name);
                    }
                }
            }
        }
    }

    fn forget_unseen(&mut self) {
        let gone: Vec<(Name, Entry)> =
            self.entries.extract_if(|_, entry| entry.seen != self.scans).collect();
        for (name, entry) in gone {
            if let State::Offered(item, _) = entry.state {
                self.withdraw(item);
            }
            match entry.state {
                State::Settling(_) | State::Open if entry.changes == 0 => {}
                _ if self.is_watching() || self.is_service => {
                    (self.observer)(&Event::Removed { name })
                }
                state => {
                    if !matches!(state, State::Failed(_)) {
                        self.report(&name, &Spoiled::Failed("it has vanished".into()));
                    }
                    self.vanished.insert(name);
                }
            }
        }
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to_fit();
        }
    }
}
