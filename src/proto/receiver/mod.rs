//! The receiver without I/O: datagrams, responses and the time go in, and actions come out.
//!
//! Each [session] reads its FDT and maps its objects to transfers, each of which is one version of
//! one file. Several sessions can add to one [transfer], which is how a restarted sender goes on from
//! what its earlier session left. The [progress] of a transfer says which symbols each block has.
//!
//! This file routes each packet and response to the part that it concerns, and runs the timers.

mod choosing;
mod command;
mod connection;
mod data;
mod delta;
mod early_packets;
mod ids;
mod layout;
mod limits;
mod messages;
mod outbox;
mod policy;
mod progress;
mod record_news;
mod records;
mod session;
mod summary;
mod transfer;
mod trees;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use command::Commands;
use connection::{Connection, Passage};
use data::DataRouter;
use early_packets::EarlyPackets;
pub(crate) use ids::AttemptId;
use ids::{ObjectId, SessionId};
pub(crate) use layout::{
    BlockInFile, DecodeRequest, Decoded, IncomingSymbol, Layout, Record, SPARE_SYMBOLS, SymbolSpan,
};
pub(crate) use messages::{
    Action, BasisKind, CommitResult, Failure, FailureKind, FileVersion, MatchRequest, MatchResult,
    MatchStart, MatchedBlock, Plan, Request, Response, SignedTimes, StreamOnOffer, StreamProgress,
    SymbolMatch, Verdict, Version, VersionCheck, WantedMember,
};
use outbox::Outbox;
pub(crate) use policy::{Choice, Dialled, Identity, Mode, Policy};
pub(crate) use record_news::{NewsContent, NewsSource, RecordNews};
pub(crate) use session::CommandState;
use session::{EntryReader, Instance, Reporter, Session, Sessions, copies, streams};
use summary::SenderPresence;
pub(crate) use summary::survey::Survey;
pub(crate) use summary::{Completion, Summary};
use transfer::description::Novelty;
use transfer::{Fingerprints, State, Transfers};

use self::transfer::Transfer;
use self::trees::Trees;
use crate::auth::{PublicKey, Trust};
use crate::base::time::Now;
use crate::event::ReceiveCounters;
use crate::wire::Toi;
use crate::wire::dial::Answer;
use crate::wire::packet::{Packet, Reply};
use crate::wire::report::Reason;

/// The timers run this often while packets come.
const TICK: Duration = Duration::from_millis(250);
/// When none has come for `QUIET`, they run this often, so that an idle receiver costs nothing.
const QUIET_TICK: Duration = Duration::from_secs(2);
const QUIET: Duration = Duration::from_secs(5);
/// After a change that a sender should hear of, they run this soon. Changes come in bunches.
const PROMPT_TICK: Duration = Duration::from_millis(20);
/// A sender may hold its carousel back until it has a first report. The pages of its FDT come within this time.
const FIRST_REPORT_DELAY: Duration = Duration::from_millis(2);

pub(crate) struct Receiver {
    policy: Policy,
    sessions: Sessions,
    transfers: Transfers,
    early_packets: EarlyPackets,
    fingerprints: Fingerprints,
    presence: SenderPresence,
    out: Outbox,
    /// A receiver with no reporter is silent.
    reporter: Option<Reporter>,
    connection: Option<Connection>,
    commands: Commands,
    trees: Trees,
    records: records::Records,
    last_packet: Duration,
    next_tick: Duration,
    next_report: Duration,
    /// The datagrams that are being handled have waited on this host for so long.
    waiting_time: Duration,
}

impl Receiver {
    pub(crate) fn new(policy: Policy, now: Now, seed: u64) -> Self {
        Self {
            sessions: Sessions::new(policy.trust.is_some(), seed),
            transfers: Transfers::new(now.elapsed, &policy),
            reporter: policy.identity.clone().map(Reporter::new),
            connection: policy
                .dialled
                .clone()
                .map(|dialled| Connection::new(dialled.name, dialled.has_group, seed)),
            commands: Commands::new(&policy),
            trees: Trees::new(&policy),
            records: records::Records::default(),
            policy,
            early_packets: EarlyPackets::default(),
            fingerprints: Fingerprints::default(),
            presence: SenderPresence::default(),
            out: Outbox::new(),
            last_packet: now.elapsed,
            next_tick: now.elapsed,
            next_report: Duration::MAX,
            waiting_time: Duration::ZERO,
        }
    }

    /// Takes other keys to trust. With `restores`, all that was in place is looked for again.
    pub(crate) fn reconfigure(&mut self, now: Now, trust: Option<Trust>, restores: bool) {
        let has_other_keys = trust != self.policy.trust;
        let is_revoked = |signer: Option<PublicKey>| {
            trust.as_ref().is_some_and(|trust| signer.is_none_or(|key| !trust.includes(key)))
        };
        let is_in_doubt = |transfer: Option<&Transfer>| match transfer
            .map(|transfer| (transfer.state(), transfer.version()))
        {
            Some((State::Superseded, _)) => has_other_keys,
            // A key that is revoked now may have replaced the file since.
            Some((State::InPlace, _)) | None => restores || has_other_keys,
            Some((_, version)) => is_revoked(version.signer),
        };
        self.sessions.set_checks_signatures(trust.is_some());
        self.sessions.forget_if(
            now.elapsed,
            |session| is_revoked(session.signer()),
            &mut self.transfers,
            &mut self.out,
        );
        for session in self.sessions.iter_mut() {
            session.read_anew(now.elapsed, is_in_doubt, &mut self.transfers, &mut self.out);
        }
        self.policy.trust = trust;
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    pub(crate) fn summary(&self, now: Now) -> Summary<'_> {
        Summary {
            now: now.elapsed,
            policy: &self.policy,
            sessions: &self.sessions,
            transfers: &self.transfers,
            early_packets: &self.early_packets,
            presence: &self.presence,
            reporter: self.reporter.as_ref(),
            commands: &self.commands,
        }
    }

    pub(crate) fn dials(&self) -> bool {
        self.connection.is_some()
    }

    pub(crate) fn counters(&self) -> ReceiveCounters {
        self.out.counters
    }

    /// The driver counts here what the state machine never sees.
    pub(crate) fn counters_mut(&mut self) -> &mut ReceiveCounters {
        &mut self.out.counters
    }

    /// Whether the state machine holds nothing, and counts nothing as held.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        self.deadline().is_none()
            && self.early_packets.is_empty()
            && self.sessions.counts_nothing()
            && self.transfers.counts_nothing()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), which is never while the state machine knows
    /// of nothing and dials nobody.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let knows_nothing = self.sessions.is_empty() && self.transfers.is_empty();
        let of_sessions = (!knows_nothing).then_some(self.next_tick.min(self.next_report));
        of_sessions.into_iter().chain(self.connection.as_ref().map(Connection::deadline)).min()
    }

    pub(crate) fn handle_timeout(&mut self, time: Now) {
        let now = time.elapsed;
        self.advance_connection(now);
        if now < self.next_tick {
            if now >= self.next_report {
                self.send_reports(now);
            }
            return;
        }
        self.next_tick = now + if now > self.last_packet + QUIET { QUIET_TICK } else { TICK };
        let is_capture = self.policy.mode == Mode::Capture;
        let session_timeout = if is_capture { Duration::MAX } else { limits::SESSION_TIMEOUT };
        self.early_packets.expire(now);
        self.sessions.expire(now, session_timeout, &mut self.transfers, &mut self.out);
        choosing::choose_only_file(now, &mut self.policy, &self.sessions, &mut self.transfers);
        if self.policy.takes_segments {
            choosing::choose_stream(&self.policy.choice, &self.sessions, &mut self.transfers);
        } else {
            streams::fail_broken_files(now, &self.sessions, &mut self.transfers, &mut self.out);
        }
        copies::join(now, &mut self.sessions, &mut self.transfers, &mut self.out);
        for member in self.trees.tick(now, &mut self.sessions, &mut self.transfers, &mut self.out) {
            self.data_router(time).handle_early_packets(member);
            self.tick_by(now + PROMPT_TICK);
        }
        self.transfers.tick(now, &mut self.out);
        self.records.release(now, &self.transfers, &mut self.out);
        self.commands.start_if_due(now, &self.sessions, &self.transfers, &mut self.out);
        self.send_reports(now);
        for session in self.sessions.iter_mut() {
            self.out.counters.lost += session.count_losses(now);
            session.tell_of_close_if_known(now, &self.transfers, &mut self.out);
        }
        if !is_capture {
            self.presence.update(now, self.sessions.iter(), &mut self.out);
            for session in self.sessions.iter_mut() {
                session.explain_stall(now, &self.transfers, &mut self.out);
            }
        }
    }

    fn tick_by(&mut self, time: Duration) {
        self.next_tick = self.next_tick.min(time);
    }

    fn send_reports(&mut self, now: Duration) {
        self.next_report = Duration::MAX;
        let Some(reporter) = &mut self.reporter else { return };
        let asking: Vec<SessionId> =
            self.sessions.asking_for_reports(now).into_iter().map(Session::id).collect();
        for id in asking {
            let Some(session) = self.sessions.get_mut(id) else { continue };
            let command = self.commands.state_for(session);
            let next = session.report(
                now,
                reporter,
                command,
                self.connection.as_mut(),
                &self.transfers,
                &mut self.out,
            );
            self.next_report = self.next_report.min(next.unwrap_or(Duration::MAX));
        }
    }

    pub(crate) fn handle_response(&mut self, now: Now, attempt: AttemptId, response: Response) {
        if let Response::VersionChecked { wants_manifest, .. } = response {
            self.transfers.update(now.elapsed, attempt.key, |transfer| {
                if transfer.attempt() == attempt {
                    self.trees.handle_version_check(
                        now.elapsed,
                        transfer,
                        wants_manifest,
                        &mut self.out,
                    );
                }
            });
        }
        let is_plan = matches!(response, Response::Planned(_));
        self.transfers.handle_response(now.elapsed, attempt, response, &mut self.out);
        if is_plan {
            self.trees.handle_plan(now.elapsed, attempt.key, &mut self.transfers, &mut self.out);
            self.tick_by(now.elapsed);
        }
        let Some(transfer) = self.transfers.get(attempt.key) else { return };
        let is_ready = matches!(transfer.state(), State::Wanted | State::Collecting(_));
        let is_settled = transfer.is_settled();
        if is_settled {
            self.tick_by(now.elapsed + PROMPT_TICK);
        }
        if is_ready || is_settled {
            self.data_router(now).handle_waiting_objects(attempt.key);
        }
    }

    /// Takes how the command has ended that [`Action::RunCommand`] asked for.
    pub(crate) fn handle_command_end(&mut self, now: Now, result: Result<(), Reason>) {
        self.commands.handle_end(result);
        self.tick_by(now.elapsed);
    }

    /// Tells the senders that this receiver is about to exit. The reason is for those whose offers it lacks.
    pub(crate) fn leave(&mut self, now: Now, reason: Reason) {
        if let Some(reporter) = &mut self.reporter {
            reporter.leaving = Some(reason);
        }
        self.advance_connection(now.elapsed);
        self.send_reports(now.elapsed);
    }

    /// Closes every download before the end. Returns the bytes that a later run can resume from.
    pub(crate) fn close_downloads(&mut self, now: Now) -> u64 {
        for session in self.sessions.iter_mut() {
            self.out.counters.lost += session.count_last_losses();
            session.tell_of_close(now.elapsed, &self.transfers, &mut self.out);
        }
        self.records.release(Duration::MAX, &self.transfers, &mut self.out);
        self.transfers.close_all(now.elapsed, &mut self.out)
    }

    /// Says how far the stream has been written out, which is what its sender is told.
    pub(crate) fn set_stream_progress(&mut self, progress: StreamProgress) {
        self.transfers.set_stream_progress(progress);
    }

    /// The stream that a pipe is to take, once there is one.
    pub(crate) fn stream(&self, now: Now) -> Option<StreamOnOffer> {
        choosing::chosen_stream(now.elapsed, &self.policy.choice, &self.sessions, &self.transfers)
    }

    /// Says how long the datagrams that follow have waited since they reached this host.
    pub(crate) fn set_waiting_time(&mut self, time: Duration) {
        self.waiting_time = time;
    }

    fn advance_connection(&mut self, now: Duration) {
        if let Some(connection) = &mut self.connection {
            connection.advance(now, &mut self.out);
        }
    }

    /// The driver has a new socket, which is connected to this address of the sender.
    pub(crate) fn handle_dial_socket(&mut self, now: Now, address: SocketAddr) {
        if let Some(connection) = &mut self.connection {
            connection.handle_new_socket(now.elapsed, address);
        }
    }

    /// Takes an answer that has come to that socket.
    pub(crate) fn handle_answer(&mut self, now: Now, answer: Answer) {
        if let Some(connection) = &mut self.connection {
            connection.handle_answer(now.elapsed, answer, &mut self.out);
        }
    }

    /// Counts a datagram that the driver has turned away for its seal.
    pub(crate) fn handle_unauthentic(&mut self, now: Now, from: SocketAddr) {
        self.out.counters.unauthentic += 1;
        if let Some(connection) = &mut self.connection {
            connection.handle_unauthentic(now.elapsed, from);
        }
    }

    pub(crate) fn handle_datagram(&mut self, now: Now, from: SocketAddr, datagram: Bytes) {
        self.out.counters.packets += 1;
        self.out.counters.bytes += datagram.len() as u64;
        let Ok(packet) = Packet::parse(&datagram) else {
            self.out.counters.malformed += 1;
            return;
        };
        self.last_packet = now.elapsed;
        self.tick_by(now.elapsed + TICK);
        let passage = self.connection.as_mut().and_then(|connection| {
            connection.handle_packet(now.elapsed, from, packet.tsi, || {
                self.sessions.first_source(packet.tsi)
            })
        });
        let id = passage
            .as_ref()
            .map_or(SessionId { source: from.ip(), tsi: packet.tsi }, |passage| passage.session);
        let waited = self.waiting_time;
        let hear = |session: &mut Session| {
            session.hear(now.elapsed, &packet, datagram.len());
            match passage {
                Some(Passage { is_in_use: false, .. }) => return,
                Some(Passage { is_dialled, .. }) => session.use_way(is_dialled, from),
                None => {}
            }
            session.count_packet(now.elapsed, &packet, waited);
        };
        if let Some(toi) = packet.toi.filter(|_| !packet.is_bare()) {
            if toi == Toi::FDT && packet.instance.is_none() {
                self.out.counters.malformed += 1;
                return;
            }
            let session = self.sessions.find_or_add(
                now.elapsed,
                id,
                from,
                &mut self.transfers,
                &mut self.out,
            );
            hear(session);
            if toi == Toi::FDT {
                self.handle_fdt_packet(now, id, from, &packet);
            } else {
                let object = ObjectId { session: id, toi };
                self.data_router(now).handle_packet(object, &packet, &datagram);
            }
        } else if packet.has_replies()
            && let Some(session) = self.sessions.get_mut(id)
        {
            hear(session);
            self.tick_by(now.elapsed + PROMPT_TICK);
            if passage.is_some() {
                self.obey_dismissal(now.elapsed, &packet);
            }
        }
        if packet.closes_session
            && let Some(session) = self.sessions.get_mut(id)
            && !session.is_closed()
        {
            session.close(now.elapsed, &self.transfers, &mut self.out);
            self.records.handle_close(now, session, &self.transfers);
            self.tick_by(now.elapsed);
        }
    }

    fn obey_dismissal(&mut self, now: Duration, packet: &Packet<'_>) {
        let run = self.policy.identity.as_ref().map(|identity| identity.run);
        if packet.replied_to(Reply::LeaveGroup).any(|report| Some(report.run) == run)
            && let Some(connection) = &mut self.connection
        {
            connection.handle_dismissal(now, &mut self.out);
        }
    }

    fn handle_fdt_packet(
        &mut self,
        now: Now,
        id: SessionId,
        from: SocketAddr,
        packet: &Packet<'_>,
    ) {
        let Some(instance_id) = packet.instance else { return };
        let Some(session) = self.sessions.get_mut(id) else { return };
        if session.detect_restart(
            now.elapsed,
            from.port(),
            packet,
            &mut self.transfers,
            &mut self.out,
        ) {
            self.early_packets.discard_session(id);
        }
        let trust = self.policy.trust.as_ref();
        if let Some(mut instance) =
            session.read_fdt_packet(now, instance_id, packet, trust, &mut self.out)
        {
            if session.offer().is_none() && instance.fdt.offer.is_some() {
                self.next_report = self.next_report.min(now.elapsed + FIRST_REPORT_DELAY);
            }
            session.accept(now.elapsed, from, &instance, &mut self.transfers, &mut self.out);
            // It may have a new offer to report on, or a digest by which copies are joined.
            if instance.arrival.novelty != Novelty::Repeated {
                self.tick_by(now.elapsed + PROMPT_TICK);
            }
            self.records.handle_instance(now, id, &mut instance, &self.transfers);
            self.handle_entries(now, id, instance);
        }
        let is_within_limit =
            self.sessions.recount_memory(now.elapsed, id, &mut self.transfers, &mut self.out);
        if !is_within_limit && let Some(session) = self.sessions.get_mut(id) {
            session.shed_instances();
        }
    }

    fn handle_entries(&mut self, now: Now, session: SessionId, instance: Instance) {
        let reader = EntryReader {
            now,
            session,
            policy: &self.policy,
            sessions: &mut self.sessions,
            transfers: &mut self.transfers,
            early_packets: &mut self.early_packets,
            out: &mut self.out,
        };
        for toi in reader.read(instance) {
            self.data_router(now).handle_early_packets(ObjectId { session, toi });
        }
    }

    fn data_router(&mut self, now: Now) -> DataRouter<'_> {
        DataRouter {
            now,
            sessions: &mut self.sessions,
            transfers: &mut self.transfers,
            early_packets: &mut self.early_packets,
            fingerprints: &mut self.fingerprints,
            out: &mut self.out,
        }
    }
}
