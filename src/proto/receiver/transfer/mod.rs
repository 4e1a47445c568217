//! One version of one file on its way in, from its first description until it is settled.
//!
//! ```text
//! CheckingVersion ─▶ Wanted ──▶ Opening ──▶ Collecting ──▶ Delivering ──▶ InPlace
//!        ▲                                                                Superseded
//!        └─────────────── Resting ◀── a failure in any state ──────────▶  Refused
//! ```
//!
//! A delivery with two passes is `Finishing` between them. A carrier that its manifest has made
//! needless is `Deferred`.
//!
//! Beside that, the file that has the name already is compared as soon as a digest is known. If it
//! is the same, the transfer is in place at once.

mod budget;
mod collector;
mod comparisons;
pub(crate) mod description;
mod failure_history;
mod fingerprints;
mod intake;
mod object_entry;
mod segments;
mod set;
mod state;

use std::sync::Arc;
use std::time::Duration;

use collector::Collector;
use comparisons::Comparisons;
use failure_history::FailureHistory;
pub(crate) use fingerprints::Fingerprints;
use intake::Intake;
pub(crate) use object_entry::ObjectEntry;
pub(crate) use set::{Transfers, Unmapping};
pub(crate) use state::State;

use super::delta::{Match, Tally};
use super::ids::AttemptId;
use super::layout::{Layout, Symbol};
use super::messages::{
    BasisKind, CommitResult, Failure, FailureKind, FileVersion, MatchResult, Plan, Request,
    Response, Resumption, SizeLimits, Version, VersionCheck,
};
use super::outbox::Outbox;
use super::policy::Mode;
use super::progress::{FileProgress, Order, Room};
use crate::event::ReceiveEvent;
use crate::fec::PayloadId;
use crate::wire::fdt::{FileInfo, IndexInfo, IndexOffer};
use crate::wire::report::Reason;
use crate::wire::{PartIndex, Toi};

/// A download that passes a multiple of this has got over its last failure. A few packets prove
/// nothing, since they are counted before they are written.
const RECOVERY_BYTES: u64 = 16 << 20;

pub(crate) const NOT_THE_ASSUMED_VERSION: &str = "the version here is not the one that its sender \
    assumes with --since, so it can be finished only if that sender has no --repair";

const CANNOT_UPDATE_IN_PLACE: &str = "it cannot be updated in place, since the device has not the \
    version that its sender assumes with --since, or too much of that has moved; send it without \
    --since or without --repair";

/// What a carrier may not do, since its manifest has yet to say what is needed of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hold {
    None,
    /// It is not asked for, but takes the packets that come.
    Requests,
    /// Nor is it delivered.
    Delivery,
}

/// What becomes of a download's data when its attempt ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Data {
    Keep,
    /// Its bytes stay, and count only where the index shows them to be right.
    Recheck,
    Discard,
}

pub(crate) struct Transfer {
    attempt: AttemptId,
    file: FileVersion,
    state: State,
    mode: Mode,
    comparisons: Comparisons,
    /// The most bytes that it has ever had, so that fetching them again is no progress.
    most_received: u64,
    failures: FailureHistory,
    /// Whether the receiver has been found to lack what a sender with `--since` takes it to hold.
    lacks_assumed_version: bool,
    /// Whether an older version is there, which the file's index can be compared with.
    has_basis: bool,
    /// Whether a comparison has shown that the file is not in place already.
    is_known_to_differ: bool,
    /// The user is told that the file is superseded only if what is in place turns out to differ.
    untold_skip: Option<CommitResult>,
    hold: Hold,
    /// Whether the user has yet to be told of the open download, since it may turn out to be needless.
    is_start_untold: bool,
    /// Whether it was last settled without some file that it carries.
    was_settled_in_part: bool,
}

impl Transfer {
    pub(crate) fn start(
        attempt: AttemptId,
        file: FileVersion,
        mode: Mode,
        out: &mut Outbox,
    ) -> Self {
        let transfer = Self {
            attempt,
            file,
            state: State::CheckingVersion,
            mode,
            comparisons: Comparisons::default(),
            most_received: 0,
            failures: FailureHistory::default(),
            lacks_assumed_version: false,
            has_basis: false,
            is_known_to_differ: false,
            untold_skip: None,
            hold: Hold::None,
            is_start_untold: false,
            was_settled_in_part: false,
        };
        transfer.check_version(out);
        transfer
    }

    pub(crate) fn attempt(&self) -> AttemptId {
        self.attempt
    }

    pub(crate) fn file(&self) -> &FileInfo {
        &self.file.info
    }

    pub(crate) fn version(&self) -> Version {
        self.file.version
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn failures(&self) -> &FailureHistory {
        &self.failures
    }

    pub(crate) fn most_received(&self) -> u64 {
        self.most_received
    }

    pub(crate) fn collector(&self) -> Option<&Collector> {
        match &self.state {
            State::Collecting(intake) => Some(intake.collector()),
            _ => None,
        }
    }

    pub(crate) fn matching(&self) -> Option<&Match> {
        match &self.state {
            State::Collecting(intake) => intake.matching(),
            _ => None,
        }
    }

    pub(crate) fn lacks_assumed_version(&self) -> bool {
        self.lacks_assumed_version
    }

    pub(crate) fn progress(&self) -> Option<&FileProgress> {
        self.collector().map(Collector::progress)
    }

    /// The file's bytes that its open download is worth.
    pub(crate) fn received(&self) -> u64 {
        match &self.state {
            State::Collecting(intake) => intake.collector().progress().received(),
            State::Delivering { size, .. } => *size,
            State::Finishing { .. } => self.file().size.unwrap_or(0),
            _ => 0,
        }
    }

    /// How many bytes from the file's start are all there.
    pub(crate) fn final_bytes(&self) -> u64 {
        match &self.state {
            State::Collecting(intake) => intake.collector().progress().known_final_end(),
            State::Delivering { .. } | State::InPlace => self.file().size.unwrap_or(0),
            _ => 0,
        }
    }

    pub(crate) fn lacks_bytes(&self) -> bool {
        !matches!(self.state, State::Deferred)
            && self.file().size.is_none_or(|size| self.received() < size)
    }

    pub(crate) fn is_settled(&self) -> bool {
        matches!(self.state, State::InPlace | State::Superseded | State::Refused)
    }

    /// Whether it counts as in place although this host has not taken a file that it carries.
    pub(crate) fn has_skipped_file(&self) -> bool {
        matches!(self.state, State::InPlace) && self.was_settled_in_part
    }

    /// Whether the driver holds a download for it.
    pub(crate) fn is_open(&self) -> bool {
        matches!(
            self.state,
            State::Opening
                | State::Collecting(_)
                | State::Delivering { .. }
                | State::Finishing { .. }
        )
    }

    pub(crate) fn wants_symbols(&self) -> bool {
        self.state.awaits_download() || matches!(self.state, State::Collecting(_))
    }

    /// Whether the file that has the name already may yet turn out to be the same.
    pub(crate) fn is_comparing(&self) -> bool {
        self.comparisons.are_under_way()
    }

    /// Whether its download is not to be opened yet. Another lack of room would end the comparison, which
    /// may show that no room is needed.
    pub(crate) fn awaits_comparison(&self) -> bool {
        self.lacks_space() && self.is_comparing() && !self.is_known_to_differ
    }

    /// Whether the download is to be opened without waiting for a packet. An empty file has none, and
    /// none is asked for before a basis has been compared, or room has been found.
    pub(crate) fn opens_by_itself(&self) -> bool {
        let has_no_packets = self.file().size == Some(0) || self.has_basis && !self.is_comparing();
        has_no_packets && !self.is_held() || self.lacks_space() || self.file().is_manifest()
    }

    pub(crate) fn is_held(&self) -> bool {
        self.hold != Hold::None && self.wants_symbols()
    }

    pub(crate) fn set_hold(&mut self, hold: Hold) {
        self.hold = hold;
    }

    /// Lifts the hold as far as this.
    pub(crate) fn ease_hold(&mut self, now: Duration, hold: Hold, out: &mut Outbox) {
        if hold < self.hold {
            self.hold = hold;
            if hold == Hold::None && self.is_start_untold && self.collector().is_some() {
                self.tell_of_start(now, 0, out);
            }
            self.hash_or_deliver(out);
        }
    }

    /// Whether it has failed in a way that only someone's action can cure. A lack of room may pass
    /// by itself.
    pub(crate) fn has_failed(&self) -> bool {
        match self.state {
            State::Refused => true,
            State::Resting { .. } => {
                self.failures.last().is_some_and(|failure| failure.kind == FailureKind::Io)
            }
            _ => false,
        }
    }

    pub(crate) fn defer(&mut self, out: &mut Outbox) {
        self.end_attempt(Data::Discard, State::Deferred, out);
    }

    /// Begins again with the version check, whatever had been found out.
    pub(crate) fn restart(&mut self, out: &mut Outbox) {
        self.most_received = 0;
        self.is_known_to_differ = false;
        self.end_attempt(Data::Keep, State::CheckingVersion, out);
        self.check_version(out);
    }

    /// Starts the last pass if no object below the horizon is outstanding. The first horizon that
    /// is given stays.
    pub(crate) fn finish_if_due(
        &mut self,
        new_horizon: Option<Toi>,
        first_outstanding: Option<Toi>,
        out: &mut Outbox,
    ) {
        let State::Finishing { horizon, .. } = &mut self.state else { return };
        *horizon = horizon.or(new_horizon);
        if horizon.is_some_and(|horizon| first_outstanding.is_none_or(|toi| toi >= horizon)) {
            self.state = State::Delivering { size: self.received(), is_described_anew: false };
            out.request(self.attempt, Request::LastPass(Box::new(self.file.clone())));
        }
    }

    /// Whether its last attempt has failed for want of room, and no other has got under way.
    pub(crate) fn lacks_space(&self) -> bool {
        let was_full = self
            .failures
            .last()
            .is_some_and(|failure| matches!(failure.cause, Reason::NoSpace { .. }));
        was_full && (self.state.awaits_download() || matches!(self.state, State::Resting { .. }))
    }

    /// Whether it has yet to find out what it needs, because it has an older version.
    pub(crate) fn awaits_index(&self) -> bool {
        match &self.state {
            State::Wanted | State::Opening => self.has_basis,
            _ => self.has_basis && self.matching().is_some_and(Match::lacks_index),
        }
    }

    /// Whether a comparison, the matching, a decode or the delivery is under way.
    pub(crate) fn is_busy(&self) -> bool {
        match &self.state {
            State::Delivering { .. } => true,
            State::Collecting(intake) if intake.is_busy() => true,
            _ => self.is_comparing(),
        }
    }

    /// Takes a description that may be of a later session, or amend the file's mode or time.
    pub(crate) fn describe_anew(&mut self, new: FileVersion, out: &mut Outbox) {
        let known = self.file.version;
        let is_known = new.version.tsi == known.tsi && new.version.offered == known.offered;
        let is_amended = is_known && new.info.attributes != self.file().attributes;
        let is_older = if new.version.signer.is_some() {
            new.version.offered < known.offered
        } else {
            new.version.local < known.local
        };
        if is_known {
            // Its sender may have gone over to another key.
            self.file.version.signer = new.version.signer;
        }
        if !is_amended && (is_known || is_older) {
            return self.add_details(&new.info, out);
        }
        // The new description replaces the old. Even its digest may differ, if the sender has found
        // that the bytes have changed.
        self.file = new;
        match &mut self.state {
            State::Delivering { is_described_anew, .. } => *is_described_anew = true,
            State::Opening | State::Collecting(_) => self.check_version(out),
            _ => self.restart(out),
        }
    }

    /// Adds what a later FDT instance says, such as a digest that was to follow.
    pub(crate) fn add_details(&mut self, details: &FileInfo, out: &mut Outbox) {
        let could_compare = Comparisons::are_possible(self.file());
        let file = &mut self.file.info;
        file.size = file.size.or(details.size);
        file.sha256 = file.sha256.or(details.sha256);
        file.md5 = file.md5.or(details.md5);
        if file.index == IndexOffer::None {
            file.index = details.index;
        }
        file.decoded_size = file.decoded_size.or(details.decoded_size);
        file.zero_bytes = file.zero_bytes.max(details.zero_bytes);
        let is_version_checked =
            matches!(self.state, State::Wanted | State::Opening | State::Collecting(_));
        if (is_version_checked || self.may_be_in_place_though_superseded()) && !could_compare {
            self.compare(out);
        }
        self.hash_or_deliver(out);
    }

    /// Takes the size that a packet gives, unless it is known already.
    pub(crate) fn learn_size(&mut self, size: u64) {
        self.file.info.size.get_or_insert(size);
    }

    /// Asks for a download, whose progress may take `max_bytes` of memory if it is resumed.
    pub(crate) fn open(&mut self, max_size: u64, max_bytes: usize, out: &mut Outbox) {
        let limits = SizeLimits::new(self.file(), max_size);
        let resumption = Box::new(Resumption::new(limits, max_bytes));
        self.state = State::Opening;
        out.request(
            self.attempt,
            Request::Open { file: Box::new(self.file().clone()), resumption },
        );
    }

    /// Starts on one of the file's objects, whose first packet has come.
    pub(crate) fn add_object(
        &mut self,
        now: Duration,
        layout: Layout,
        max_size: u64,
        out: &mut Outbox,
    ) {
        if let Err(failure) = SizeLimits::new(self.file(), max_size).check(&layout) {
            return self.fail(now, failure, out);
        }
        let State::Collecting(intake) = &mut self.state else { return };
        let collector = intake.collector_mut();
        match collector.add_object(layout, out) {
            Ok(()) => self.hash_or_deliver(out),
            // What we hold is coded in another way, and nobody is sending that any more.
            Err(_) if collector.is_idle(now) => self.end_attempt(Data::Discard, State::Wanted, out),
            Err(_) => out.counters.invalid += 1,
        }
    }

    pub(crate) fn add_symbol(
        &mut self,
        now: Duration,
        symbol: Symbol,
        room: Room,
        out: &mut Outbox,
    ) -> Order {
        let State::Collecting(intake) = &mut self.state else { return Order::Next };
        let added = intake.collector_mut().add_symbol(now, symbol, room, out);
        self.note_progress();
        if added.block_has_enough {
            self.hash_or_deliver(out);
        }
        added.order
    }

    fn note_progress(&mut self) {
        let received = self.received();
        if received / RECOVERY_BYTES > self.most_received / RECOVERY_BYTES {
            self.failures.note_recovery();
        }
        self.most_received = self.most_received.max(received);
    }

    /// Gives the symbol back, unless it must wait for the matching.
    pub(crate) fn put_off(&mut self, symbol: Symbol, free_memory: usize) -> Option<Symbol> {
        match &mut self.state {
            State::Collecting(intake) => intake.put_off(symbol, &self.file.info, free_memory),
            _ => Some(symbol),
        }
    }

    pub(crate) fn add_index_packet(
        &mut self,
        info: IndexInfo,
        id: PayloadId,
        payload: &[u8],
        free_memory: usize,
    ) {
        if let State::Collecting(intake) = &mut self.state {
            intake.add_index_packet(info, id, payload, free_memory);
        }
    }

    /// Has the next block looked for among what is held, if it is time for that.
    pub(crate) fn advance_matching(&mut self, now: Duration, room: Room, out: &mut Outbox) {
        let State::Collecting(intake) = &mut self.state else { return };
        let tally = intake.advance_matching(now, &self.file.info, out);
        self.follow_matching(now, tally, out);
        if let State::Collecting(intake) = &mut self.state
            && !self.comparisons.are_under_way()
        {
            intake.request_match(&self.file, room, out);
        }
    }

    fn handle_match_result(&mut self, now: Duration, match_result: MatchResult, out: &mut Outbox) {
        let State::Collecting(intake) = &mut self.state else { return };
        if let MatchResult::Members(Some(commit_result)) = match_result {
            return self.skip(now, commit_result, out);
        }
        let is_refused = match match_result {
            MatchResult::OtherVersion => true,
            MatchResult::UnusableIndex => intake.matching().is_some_and(Match::is_checking),
            _ => false,
        };
        if is_refused {
            return self.fail(now, Failure::refused(CANNOT_UPDATE_IN_PLACE), out);
        }
        let tally = intake.handle_match_result(now, match_result, &self.file.info, out);
        self.follow_matching(now, tally, out);
    }

    /// Handles a step of the matching. If that has ended, its events are given before the file is delivered.
    fn follow_matching(&mut self, now: Duration, tally: Option<Tally>, out: &mut Outbox) {
        if let Some(tally) = tally {
            let name = self.file().file_name();
            let assumed = self.file().assumed_bytes.unwrap_or(0);
            self.lacks_assumed_version = tally.found_bytes + tally.skipped_bytes < assumed;
            // The manifest may yet show that a bundle's members are all here.
            if self.lacks_assumed_version && !(self.is_held() && self.file().is_bundle()) {
                out.warn(now, format!("{name}: {NOT_THE_ASSUMED_VERSION}"));
            }
            if tally.reused_bytes > 0 {
                out.tell(now, ReceiveEvent::Reused { file: name, bytes: tally.reused_bytes });
            }
        }
        self.note_progress();
        self.hash_or_deliver(out);
    }

    /// Takes the response of a request of the present attempt.
    pub(crate) fn handle_response(&mut self, now: Duration, response: Response, out: &mut Outbox) {
        match response {
            Response::VersionChecked { result, has_basis, .. } => {
                self.has_basis = has_basis;
                self.handle_version_check(now, result, out)
            }
            Response::Compared(Some(commit_result)) => self.skip(now, commit_result, out),
            Response::Compared(None) => {
                self.comparisons.end_one();
                self.is_known_to_differ = true;
                if let Some(commit_result) = self.untold_skip.take() {
                    self.tell_of_skip(now, commit_result, out);
                }
                self.hash_or_deliver(out);
            }
            Response::Opened { resumption, held } => {
                self.start_collecting(now, resumption.into_progress(), held, out)
            }
            Response::Matched(match_result) => self.handle_match_result(now, match_result, out),
            Response::Decoded { block, result } => {
                if let State::Collecting(intake) = &mut self.state {
                    intake.collector_mut().end_decode(block, result, out);
                    self.hash_or_deliver(out);
                }
            }
            Response::Expanded(part) => {
                if let State::Collecting(intake) = &mut self.state {
                    intake.collector_mut().end_expansion(part, out);
                    self.hash_or_deliver(out);
                }
            }
            Response::Unexpandable(part, cause) => self.handle_unexpandable(now, part, &cause, out),
            Response::Delivered(commit_result) => self.handle_delivery(commit_result, out),
            Response::Planned(plan) => self.handle_plan(plan, out),
            Response::Mismatch => self.handle_mismatch(now, out),
            Response::Failed(failure) => self.fail(now, failure, out),
        }
    }

    fn handle_version_check(
        &mut self,
        now: Duration,
        version_check: VersionCheck,
        out: &mut Outbox,
    ) {
        // The delivery consults the ledger itself.
        if matches!(self.state, State::Delivering { .. }) {
            return;
        }
        if let Some(commit_result) = CommitResult::instead(version_check) {
            return self.skip(now, commit_result, out);
        }
        if matches!(self.state, State::CheckingVersion) {
            self.state = State::Wanted;
        }
        self.compare(out);
    }

    fn start_collecting(
        &mut self,
        now: Duration,
        progress: FileProgress,
        held: BasisKind,
        out: &mut Outbox,
    ) {
        let was_refused_room =
            self.failures.last().is_some_and(|failure| failure.kind == FailureKind::Unavailable);
        let is_first_try = !self.failures.has_failed_attempts() || was_refused_room;
        self.is_start_untold =
            is_first_try && self.file().segment().is_none() && !self.file().is_manifest();
        if self.is_start_untold && (!self.is_held() || progress.received() > 0) {
            self.tell_of_start(now, progress.received(), out);
        }
        let matching = self.failures.allows_matching().then(|| Match::new(held));
        let intake = Intake::start(self.attempt, progress, matching, out);
        self.state = State::Collecting(Box::new(intake));
        self.hash_or_deliver(out);
    }

    fn tell_of_start(&mut self, now: Duration, resumed: u64, out: &mut Outbox) {
        let (file, size) = (self.file().file_name(), self.file().size);
        out.tell(now, ReceiveEvent::Receiving { name: file.to_string(), file, size, resumed });
        self.failures.note_recovery();
        self.is_start_untold = false;
    }

    fn handle_unexpandable(
        &mut self,
        now: Duration,
        part: PartIndex,
        cause: &str,
        out: &mut Outbox,
    ) {
        let State::Collecting(intake) = &mut self.state else { return };
        let reason = format!("its part {} cannot be expanded: {cause}", part.0);
        if intake.collector_mut().fail_expansion(part, out) {
            out.warn(now, format!("{}: {reason}; collecting that again", self.file().file_name()));
        } else {
            // Forged symbols do the same, so a service tries again later.
            self.fail(now, Failure { kind: FailureKind::Io, reason, cause: Reason::Other }, out);
        }
    }

    fn handle_delivery(&mut self, commit_result: CommitResult, out: &mut Outbox) {
        if matches!(self.state, State::Delivering { is_described_anew: true, .. }) {
            self.end_attempt(Data::Discard, State::CheckingVersion, out);
            self.check_version(out);
        } else {
            self.settle(commit_result, out);
        }
    }

    fn handle_plan(&mut self, plan: Plan, out: &mut Outbox) {
        if matches!(self.state, State::Delivering { is_described_anew: true, .. }) {
            self.restart(out);
        } else {
            self.state = State::Finishing { plan: Arc::new(plan), horizon: None };
        }
    }

    fn handle_mismatch(&mut self, now: Duration, out: &mut Outbox) {
        out.counters.mismatches += 1;
        out.tell(now, ReceiveEvent::mismatch(self.file().file_name()));
        let pause = self.failures.add_mismatch();
        let next =
            if pause.is_zero() { State::Wanted } else { State::Resting { until: now + pause } };
        let can_be_mended = self.file().index != IndexOffer::None
            && !self.file().is_bundle()
            && self.failures.allows_matching();
        self.end_attempt(if can_be_mended { Data::Recheck } else { Data::Discard }, next, out);
    }

    pub(crate) fn fail(&mut self, now: Duration, failure: Failure, out: &mut Outbox) {
        let kind = failure.kind;
        if !self.failures.is_repeat(now, &failure) {
            let name = self.file().file_name().to_string();
            let reason = failure.reason.clone();
            out.counters.failures += 1;
            out.tell(now, ReceiveEvent::failed(name, reason, self.mode.retries(kind)));
        }
        let pause = self.failures.add_failure(now, failure);
        if kind.is_final() {
            self.end_attempt(Data::Discard, State::Refused, out);
        } else {
            self.end_attempt(Data::Keep, State::Resting { until: now + pause }, out);
        }
    }

    /// Starts the next attempt, if the transfer has rested long enough.
    pub(crate) fn wake(&mut self, now: Duration, out: &mut Outbox) {
        if matches!(self.state, State::Resting { until } if until <= now) {
            self.state = State::CheckingVersion;
            self.check_version(out);
        }
    }

    /// Settles the transfer without delivering it, and says why.
    pub(crate) fn skip(&mut self, now: Duration, commit_result: CommitResult, out: &mut Outbox) {
        self.settle(commit_result, out);
        if self.is_comparing() {
            self.untold_skip = Some(commit_result);
        } else {
            self.tell_of_skip(now, commit_result, out);
        }
    }

    fn tell_of_skip(&self, now: Duration, commit_result: CommitResult, out: &mut Outbox) {
        if let Some(event) = commit_result.skipped_event(self.file().file_name()) {
            out.tell(now, event);
        }
    }

    fn settle(&mut self, commit_result: CommitResult, out: &mut Outbox) {
        let is_superseded = matches!(commit_result, CommitResult::Superseded(_));
        self.was_settled_in_part = !self.file().is_manifest()
            && matches!(commit_result, CommitResult::Excluded | CommitResult::Partial);
        let next = if is_superseded { State::Superseded } else { State::InPlace };
        self.end_attempt(Data::Discard, next, out);
        if self.may_be_in_place_though_superseded() {
            self.compare(out);
        }
    }

    /// The newer version may be the very same bytes, from a sender that started later.
    fn may_be_in_place_though_superseded(&self) -> bool {
        matches!(self.state, State::Superseded)
            && self.file().origin.is_some()
            && !self.file().is_manifest()
    }

    /// Stops all work on the transfer, which stays wanted.
    pub(crate) fn close(&mut self, data: Data, out: &mut Outbox) {
        // A download with no digest is kept while it rests, and nothing could resume it later.
        let has_leftovers = !self.file().is_verifiable() && self.failures.has_failed_attempts();
        if data == Data::Discard
            || self.is_open()
            || self.is_busy()
            || has_leftovers && !self.is_settled()
        {
            self.end_attempt(data, State::Wanted, out);
        }
    }

    /// Ends the attempt, and with it all the work that is under way.
    fn end_attempt(&mut self, data: Data, next: State, out: &mut Outbox) {
        let can_resume = self.file().is_verifiable() || matches!(next, State::Resting { .. });
        if data == Data::Discard || !can_resume {
            out.request(self.attempt, Request::Discard);
        } else if data == Data::Recheck {
            out.request(self.attempt, Request::StartOver);
        } else if self.is_open() || self.is_busy() {
            out.request(self.attempt, Request::PutAside);
        }
        self.attempt = self.attempt.next();
        self.state = next;
        self.comparisons = Comparisons::default();
        self.untold_skip = None;
    }

    fn check_version(&self, out: &mut Outbox) {
        out.request(self.attempt, Request::CheckVersion(Box::new(self.file.clone())));
    }

    fn compare(&mut self, out: &mut Outbox) {
        if self.comparisons.try_start(&self.file.info) {
            out.request(self.attempt, Request::Compare(Box::new(self.file.clone())));
        }
    }

    /// Has the file delivered once all of it is final, and until then hashed as far as it is.
    fn hash_or_deliver(&mut self, out: &mut Outbox) {
        let State::Collecting(intake) = &mut self.state else { return };
        let collector = intake.collector_mut();
        let may_deliver = !self.comparisons.are_under_way()
            && !self.file.info.awaits_digest()
            && self.hold != Hold::Delivery;
        match self.file.info.size {
            Some(size) if may_deliver && collector.has_finished(size) => {
                self.state = State::Delivering { size, is_described_anew: false };
                out.request(
                    self.attempt,
                    Request::Deliver { size, file: Box::new(self.file.clone()) },
                );
            }
            _ => collector.hash_final_bytes(out),
        }
    }
}
