//! A receiver whose workers answer at once. Its sink is memory, unless it is given another.

mod inline_downloads;
mod memory_sink;
mod memory_storage;
mod miniature;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::net::SocketAddr;
use std::sync::mpsc;

use bytes::Bytes;
pub(super) use inline_downloads::InlineDownloads;
use memory_sink::{MemorySink, ReceivedFile};

use crate::base::time::Now;
use crate::event::ReceiveEvent;
use crate::proto::receiver::{
    Action, AttemptId, Choice, Mode, Policy, Receiver, Request, Response,
};
use crate::sink::Sink;
use crate::wire::dial::Message;
use crate::wire::{Name, Report};

pub(super) struct SimulatedReceiver {
    pub(super) receiver: Receiver,
    downloads: InlineDownloads,
    /// Without payloads, only a [`miniature`] of each file is kept, and it is delivered empty.
    has_payloads: bool,
    /// How far the state machine has declared each download final.
    final_ends: HashMap<AttemptId, u64>,
    deliveries: mpsc::Receiver<ReceivedFile>,
    pub(super) files: BTreeMap<Name, Vec<u8>>,
    pub(super) events: Vec<ReceiveEvent>,
    pub(super) reports: Vec<(SocketAddr, Report)>,
    pub(super) hellos: Vec<Vec<u8>>,
    pub(super) is_in_group: bool,
}

pub(super) fn policy() -> Policy {
    Policy {
        trust: None,
        max_size: 1 << 40,
        identity: None,
        dialled: None,
        mode: Mode::Continuous,
        choice: Choice::Everything,
        takes_segments: false,
        has_command: false,
        has_powers: false,
    }
}

impl SimulatedReceiver {
    pub(super) fn new(policy: Policy, has_payloads: bool, now: Now, seed: u64) -> Self {
        Self::with_basis(policy, has_payloads, now, seed, None)
    }

    pub(super) fn with_basis(
        policy: Policy,
        has_payloads: bool,
        now: Now,
        seed: u64,
        basis: Option<File>,
    ) -> Self {
        let (from_sink, deliveries) = mpsc::channel();
        let sink = MemorySink::new(from_sink, basis);
        Self { has_payloads, deliveries, ..Self::with_sink(policy, sink, now, seed) }
    }

    /// What such a sink delivers is not listed in [`Self::files`].
    pub(super) fn with_sink(
        policy: Policy,
        mut sink: impl Sink + 'static,
        now: Now,
        seed: u64,
    ) -> Self {
        sink.reconfigure(policy.trust.clone(), false);
        Self {
            receiver: Receiver::new(policy, now, seed),
            downloads: InlineDownloads::new(sink),
            has_payloads: true,
            final_ends: HashMap::new(),
            deliveries: mpsc::channel().1,
            files: BTreeMap::new(),
            events: Vec::new(),
            reports: Vec::new(),
            hellos: Vec::new(),
            is_in_group: true,
        }
    }

    pub(super) fn hear(&mut self, now: Now, from: SocketAddr, datagram: Bytes) {
        match Message::parse(&datagram) {
            Some(Message::Answer(answer)) => self.receiver.handle_answer(now, answer),
            _ => self.receiver.handle_datagram(now, from, datagram),
        }
        self.tick(now);
    }

    pub(super) fn tick(&mut self, now: Now) {
        if self.receiver.deadline().is_some_and(|deadline| deadline <= now.elapsed) {
            self.receiver.handle_timeout(now);
        }
        self.downloads.checkpoint_if_due(now.elapsed);
        loop {
            while let Some(action) = self.receiver.poll_action() {
                match action {
                    Action::Audit(_) | Action::Redial => {}
                    Action::SendHello(hello) => self.hellos.push(hello),
                    Action::JoinGroups(joins) => self.is_in_group = joins,
                    Action::Request(attempt, request) => self.serve(attempt, request),
                    Action::SendReport { to, report } => self.reports.push((to, report)),
                    Action::RunCommand { .. } => self.receiver.handle_command_end(now, Ok(())),
                    Action::Event(event) => self.events.push(event),
                }
            }
            let Some((attempt, response)) = self.downloads.next_response() else { return };
            if matches!(response, Response::Delivered(_)) {
                self.files.extend(self.deliveries.try_iter().map(|file| (file.name, file.content)));
            }
            self.receiver.handle_response(now, attempt, response);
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
