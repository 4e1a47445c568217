//! A receiver whose disk is memory, and whose workers answer at once.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use crate::base::digest::{Digest, Tag};
use crate::base::time::Now;
use crate::fec::{BlockDecoder, Error};
use crate::recv::Event;
use crate::recv::core::{Action, Outcome, Policy, Receiver, Ticket};
use crate::store::{DecodeRequest, Decoded, Layout, Placement, Record, Verdict};
use crate::wire::fdt::FileInfo;
use crate::wire::{Name, Report};

#[derive(Default)]
struct Download {
    layouts: BTreeMap<u32, Layout>,
    /// By part and block.
    symbols: HashMap<(u32, u32), Vec<(u32, Bytes)>>,
    decoded: HashMap<(u32, u32), Vec<u8>>,
    /// The end of what the core has declared final.
    hashed: u64,
}

pub(super) struct Host {
    pub(super) core: Receiver,
    /// Without payloads, a block is decoded from its ESIs alone and no digest is checked.
    has_payloads: bool,
    downloads: HashMap<Tag, Download>,
    pub(super) files: BTreeMap<Name, Vec<u8>>,
    pub(super) events: Vec<Event>,
    pub(super) reports: Vec<Report>,
}

pub(super) fn policy() -> Policy {
    Policy {
        trust: None,
        max_size: 1 << 40,
        identity: None,
        session_timeout: Duration::from_secs(600),
    }
}

impl Host {
    pub(super) fn new(policy: Policy, has_payloads: bool, now: Now, seed: u64) -> Self {
        let (downloads, files, events, reports) = Default::default();
        Self {
            core: Receiver::new(policy, now, seed),
            has_payloads,
            downloads,
            files,
            events,
            reports,
        }
    }

    pub(super) fn hear(&mut self, now: Now, from: SocketAddr, datagram: Bytes) {
        self.core.handle_datagram(now, from, datagram);
        self.tick(now);
    }

    pub(super) fn tick(&mut self, now: Now) {
        if self.core.deadline().is_some_and(|deadline| deadline <= now.elapsed) {
            self.core.handle_timeout(now);
        }
        while let Some(action) = self.core.poll_action() {
            if let Some((ticket, outcome)) = self.act(action) {
                self.core.handle_outcome(now, ticket, outcome);
            }
        }
    }

    fn act(&mut self, action: Action) -> Option<(Ticket, Outcome)> {
        match action {
            Action::Judge(ticket, ..) => return Some((ticket, Outcome::Judged(Verdict::Wanted))),
            Action::Compare(ticket, file, _) => {
                let is_present = self
                    .files
                    .get(&file.name)
                    .is_some_and(|found| Some(Digest::of(found)) == file.sha256);
                return Some((ticket, Outcome::Compared(is_present)));
            }
            Action::Open(ticket, _) => {
                self.downloads.insert(ticket.key, Download::default());
                return Some((ticket, Outcome::Opened));
            }
            Action::Store { ticket, object: (layout, block), id, spool_index, symbol } => {
                let download = self.downloads.get_mut(&ticket.key)?;
                let start = layout.part.offset + block.offset;
                assert!(
                    spool_index.is_some() || start >= download.hashed,
                    "final bytes were written to"
                );
                let symbol = if self.has_payloads { symbol } else { Bytes::from_static(&[0]) };
                download
                    .symbols
                    .entry((layout.part.index, id.sbn))
                    .or_default()
                    .push((id.esi, symbol));
            }
            Action::Note(ticket, Record::Object(layout)) => {
                self.downloads.get_mut(&ticket.key)?.layouts.insert(layout.part.index, layout);
            }
            Action::Note(ticket, Record::Reset { part, sbn }) => {
                drop(self.downloads.get_mut(&ticket.key)?.symbols.remove(&(part, sbn)))
            }
            Action::Note(..) | Action::Expect(..) => {}
            Action::Decode(ticket, DecodeRequest { layout, sbn, .. }) => {
                let result = match self.downloads.get_mut(&ticket.key)?.decode(
                    layout,
                    sbn,
                    self.has_payloads,
                ) {
                    Ok(()) => Decoded::Whole,
                    Err(Error::NeedMoreSymbols) => Decoded::NeedsMore,
                    Err(_) => Decoded::Hopeless,
                };
                return Some((ticket, Outcome::Decoded { part: layout.part.index, sbn, result }));
            }
            Action::Hash(ticket, end) => self.downloads.get_mut(&ticket.key)?.hashed = end,
            Action::Deliver(ticket, size, file, _) => {
                return Some((ticket, self.deliver(ticket, size, &file)?));
            }
            Action::PutAside(ticket) | Action::Discard(ticket) => {
                drop(self.downloads.remove(&ticket.key))
            }
            Action::Report(_, report) => self.reports.push(report),
            Action::Event(event) => self.events.push(event),
        }
        None
    }

    fn deliver(&mut self, ticket: Ticket, size: u64, file: &FileInfo) -> Option<Outcome> {
        let (download, mut content) = (self.downloads.get_mut(&ticket.key)?, Vec::new());
        for (part, layout) in download.layouts.clone().into_iter().filter(|_| self.has_payloads) {
            if content.len() as u64 >= size {
                break;
            }
            for sbn in 0..layout.oti.blocks() {
                download.decode(layout, sbn, true).expect("the core delivers only what is whole");
                content.extend(&download.decoded[&(part, sbn)]);
            }
        }
        assert!(
            !self.has_payloads || content.len() as u64 >= size,
            "the core delivers only what is whole"
        );
        if self.has_payloads && file.sha256.is_some_and(|expected| Digest::of(&content) != expected)
        {
            return Some(Outcome::Mismatch);
        }
        self.files.insert(file.name.clone(), content);
        Some(Outcome::Finished(Placement::Present))
    }
}

impl Download {
    fn decode(
        &mut self,
        Layout { part, oti }: Layout,
        sbn: u32,
        has_payloads: bool,
    ) -> Result<(), Error> {
        let (key, block) = ((part.index, sbn), oti.block(sbn)?);
        if self.decoded.contains_key(&key) {
            return Ok(());
        }
        let mut decoder = if has_payloads {
            oti.block_decoder(block)
        } else {
            BlockDecoder::new(oti.scheme(), block.symbols as usize, 1)
        }?;
        self.symbols
            .get(&key)
            .into_iter()
            .flatten()
            .try_for_each(|(esi, symbol)| decoder.push(*esi, symbol))?;
        let (symbols, mut bytes) = (decoder.decode()?, Vec::new());
        if has_payloads {
            bytes.resize(block.length as usize, 0);
            oti.reassemble(block, symbols, &mut bytes);
        }
        self.symbols.remove(&key);
        self.decoded.insert(key, bytes);
        Ok(())
    }
}
