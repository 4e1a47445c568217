//! A receiver whose disk is memory, and whose workers answer at once.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use bytes::Bytes;

use crate::base::digest::{Digest, Tag};
use crate::base::time::Now;
use crate::fec::{BlockDecoder, Error};
use crate::recv::Event;
use crate::recv::core::{Action, AttemptId, Mode, Outcome, Policy, ReceiverCore, Request};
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

pub(super) struct SimulatedReceiver {
    pub(super) core: ReceiverCore,
    /// Without payloads, a block is decoded from its ESIs alone and no digest is checked.
    has_payloads: bool,
    downloads: HashMap<Tag, Download>,
    pub(super) files: BTreeMap<Name, Vec<u8>>,
    pub(super) events: Vec<Event>,
    pub(super) reports: Vec<Report>,
}

pub(super) fn policy() -> Policy {
    Policy { trust: None, max_size: 1 << 40, identity: None, mode: Mode::Standing }
}

impl SimulatedReceiver {
    pub(super) fn new(policy: Policy, has_payloads: bool, now: Now, seed: u64) -> Self {
        let (downloads, files, events, reports) = Default::default();
        Self {
            core: ReceiverCore::new(policy, now, seed),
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
            if let Some((attempt, outcome)) = self.act(action) {
                self.core.handle_outcome(now, attempt, outcome);
            }
        }
    }

    fn act(&mut self, action: Action) -> Option<(AttemptId, Outcome)> {
        match action {
            Action::Request(attempt, request) => {
                return Some((attempt, self.serve(attempt, request)?));
            }
            Action::SendReport { report, .. } => self.reports.push(report),
            Action::Event(event) => self.events.push(event),
        }
        None
    }

    fn serve(&mut self, attempt: AttemptId, request: Request) -> Option<Outcome> {
        match request {
            Request::Judge(_) => return Some(Outcome::Judged(Verdict::Wanted)),
            Request::Compare(file) => {
                let found = self.files.get(&file.info.name);
                let is_present =
                    found.is_some_and(|found| Some(Digest::of(found)) == file.info.sha256);
                return Some(Outcome::Compared { is_present });
            }
            Request::Open { resumption, .. } => {
                self.downloads.insert(attempt.key, Download::default());
                return Some(Outcome::Opened(resumption));
            }
            Request::Write(symbol) => {
                let download = self.downloads.get_mut(&attempt.key)?;
                let start = symbol.layout.part.offset + symbol.block.offset;
                assert!(
                    symbol.spool_index.is_some() || start >= download.hashed,
                    "final bytes were written to"
                );
                let bytes = if self.has_payloads { symbol.bytes } else { Bytes::from_static(&[0]) };
                let block = (symbol.layout.part.index.0, symbol.sbn.0);
                download.symbols.entry(block).or_default().push((symbol.esi.0, bytes));
            }
            Request::Record(Record::Object(layout)) => {
                self.downloads.get_mut(&attempt.key)?.layouts.insert(layout.part.index.0, layout);
            }
            Request::Record(Record::Reset(block)) => {
                self.downloads.get_mut(&attempt.key)?.symbols.remove(&(block.part.0, block.sbn.0));
            }
            Request::Record(_) => {}
            Request::Decode(DecodeRequest { layout, sbn, .. }) => {
                let download = self.downloads.get_mut(&attempt.key)?;
                let result = match download.decode(layout, sbn.0, self.has_payloads) {
                    Ok(()) => Decoded::Complete,
                    Err(Error::NeedMoreSymbols) => Decoded::NeedsMore,
                    Err(_) => Decoded::Hopeless,
                };
                let block = crate::store::BlockInFile { part: layout.part.index, sbn };
                return Some(Outcome::Decoded { block, result });
            }
            Request::Hash { end } => self.downloads.get_mut(&attempt.key)?.hashed = end,
            Request::Deliver { size, file } => return self.deliver(attempt, size, &file.info),
            Request::PutAside | Request::Discard => drop(self.downloads.remove(&attempt.key)),
        }
        None
    }

    fn deliver(&mut self, attempt: AttemptId, size: u64, file: &FileInfo) -> Option<Outcome> {
        let (download, mut content) = (self.downloads.get_mut(&attempt.key)?, Vec::new());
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
        Some(Outcome::Delivered(Placement::Present))
    }
}

impl Download {
    fn decode(
        &mut self,
        Layout { part, oti }: Layout,
        sbn: u32,
        has_payloads: bool,
    ) -> Result<(), Error> {
        let (key, block) = ((part.index.0, sbn), oti.block(sbn)?);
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
