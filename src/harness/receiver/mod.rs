//! A receiver whose sink is memory, and whose workers answer at once.

mod inline_downloads;
mod memory_sink;
mod memory_storage;
mod miniature;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::mpsc;

use bytes::Bytes;

use crate::base::time::Now;
use crate::recv::Event;
use crate::recv::core::{Action, AttemptId, Choice, Mode, Outcome, Policy, ReceiverCore, Request};
use crate::wire::{Name, Report};
pub(super) use inline_downloads::InlineDownloads;
use memory_sink::{MemorySink, ReceivedFile};

pub(super) struct SimulatedReceiver {
    pub(super) core: ReceiverCore,
    downloads: InlineDownloads,
    /// Without payloads, only a [`miniature`] of each file is kept, and it is delivered empty.
    has_payloads: bool,
    /// How far the core has declared each download final.
    final_ends: HashMap<AttemptId, u64>,
    deliveries: mpsc::Receiver<ReceivedFile>,
    pub(super) files: BTreeMap<Name, Vec<u8>>,
    pub(super) events: Vec<Event>,
    pub(super) reports: Vec<Report>,
}

pub(super) fn policy() -> Policy {
    Policy {
        trust: None,
        max_size: 1 << 40,
        identity: None,
        mode: Mode::Standing,
        choice: Choice::Everything,
        takes_segments: false,
    }
}

impl SimulatedReceiver {
    pub(super) fn new(policy: Policy, has_payloads: bool, now: Now, seed: u64) -> Self {
        let (from_sink, deliveries) = mpsc::channel();
        Self {
            core: ReceiverCore::new(policy, now, seed),
            downloads: InlineDownloads::new(MemorySink::new(from_sink)),
            has_payloads,
            final_ends: HashMap::new(),
            deliveries,
            files: BTreeMap::new(),
            events: Vec::new(),
            reports: Vec::new(),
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
        self.downloads.checkpoint_if_due(now.elapsed);
        loop {
            while let Some(action) = self.core.poll_action() {
                match action {
                    Action::Request(attempt, request) => self.serve(attempt, request),
                    Action::SendReport { report, .. } => self.reports.push(report),
                    Action::Event(event) => self.events.push(event),
                }
            }
            let Some((attempt, outcome)) = self.downloads.next_outcome() else { return };
            if matches!(outcome, Outcome::Delivered(_)) {
                self.files.extend(self.deliveries.try_iter().map(|file| (file.name, file.content)));
            }
            self.core.handle_outcome(now, attempt, outcome);
        }
    }

    fn serve(&mut self, attempt: AttemptId, mut request: Request) {
        self.check_that_final_bytes_stay(attempt, &request);
        if !self.has_payloads {
            miniature::shrink(&mut request);
        }
        self.downloads.serve(attempt, request);
    }

    fn check_that_final_bytes_stay(&mut self, attempt: AttemptId, request: &Request) {
        match request {
            Request::Hash { end } => {
                self.final_ends.insert(attempt, *end);
            }
            Request::PutAside | Request::Discard => {
                self.final_ends.remove(&attempt);
            }
            Request::Write(symbol) if symbol.spool_index.is_none() => {
                let block_start = symbol.layout.part.offset + symbol.block.offset;
                let final_end = self.final_ends.get(&attempt).copied().unwrap_or(0);
                assert!(block_start >= final_end, "final bytes were written to");
            }
            _ => {}
        }
    }
}
