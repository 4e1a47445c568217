//! Following each sender's manifest, and starting the last pass of the deliveries that have two.
//!
//! A receiver that holds nothing of a tree has no use for its manifest, and takes every carrier
//! whole. Any other [holds](Hold) the carriers until the manifest's [`Plan`] says what it lacks of
//! each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::ids::ObjectId;
use super::messages::{CommitResult, Failure, Plan, Verdict, WantedMember};
use super::outbox::Outbox;
use super::policy::Policy;
use super::session::{Mapped, Session, Sessions};
use super::transfer::{Hold, State, Transfer, Transfers, Unmapping};
use crate::base::digest::Tag;
use crate::wire::fdt::{Coding, FileEntry, Listing};
use crate::wire::{Toi, Tsi};

/// A sender that has been silent for this long is not waited for to send its manifest.
const PATIENCE: Duration = Duration::from_secs(5);
/// A tree that changes so often before one of its manifests could be followed is taken carrier by
/// carrier.
const MAX_UNFINISHED_MANIFESTS: u32 = 3;

const NO_MANIFEST: &str = "its sender has no manifest for the tree, which --mirror, --atomic and --preserve need; \
    the sender's log says why";

pub(super) struct Trees {
    has_powers: bool,
    is_silent: bool,
    /// How each sender's offer is being taken, until all of it is settled.
    uses: BTreeMap<Tsi, ManifestUse>,
    has_warned: bool,
}

struct ManifestUse {
    is_used: bool,
    /// How many manifests have been described, and when the last was.
    manifests: u32,
    last_manifest: Duration,
}

impl Trees {
    pub(super) fn new(policy: &Policy) -> Self {
        Self {
            has_powers: policy.has_powers,
            is_silent: policy.identity.is_none(),
            uses: BTreeMap::new(),
            has_warned: false,
        }
    }

    /// Holds a carrier, or skips a manifest. The first answer of the sink decides for the whole
    /// offer, since the tree is no longer empty after that.
    pub(super) fn handle_version_check(
        &mut self,
        now: Duration,
        transfer: &mut Transfer,
        wants_manifest: bool,
        out: &mut Outbox,
    ) {
        let is_manifest = transfer.file().is_manifest();
        let Some(tsi) = transfer
            .version()
            .tsi
            .filter(|_| is_manifest || transfer.file().listing == Listing::Carrier)
        else {
            return transfer.set_hold(Hold::None);
        };
        let usage = self.uses.entry(tsi).or_insert(ManifestUse {
            is_used: wants_manifest,
            manifests: 0,
            last_manifest: now,
        });
        if is_manifest {
            usage.manifests += 1;
            usage.last_manifest = now;
            usage.is_used &= self.has_powers || usage.manifests <= MAX_UNFINISHED_MANIFESTS;
        }
        match (is_manifest, usage.is_used) {
            (true, true) => {}
            (true, false) => transfer.skip(now, CommitResult::Excluded, out),
            (false, true) => {
                transfer.set_hold(if self.has_powers { Hold::Delivery } else { Hold::Requests })
            }
            (false, false) => transfer.set_hold(Hold::None),
        }
    }

    /// Starts again what the new plan of the transfer `key` has shown to be wrong.
    pub(super) fn handle_plan(
        &self,
        now: Duration,
        key: Tag,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let Some(manifest) = transfers.get(key).filter(|transfer| transfer.file().is_manifest())
        else {
            return;
        };
        let (State::Finishing { plan, .. }, version) = (manifest.state(), manifest.version())
        else {
            return;
        };
        // A carrier that has been delivered since the manifest came may have been missed by its
        // first pass.
        let start = version
            .tsi
            .and_then(|tsi| self.uses.get(&tsi))
            .map_or(Duration::ZERO, |usage| usage.last_manifest);
        let is_wrong = |key: Tag| {
            transfers.get(key).is_some_and(|carrier| matches!(carrier.state(), State::Deferred))
                || self.has_powers && transfers.was_in_place_before(key, start)
        };
        let needed = plan.verdicts.iter().filter(
            |(_, verdict)| !matches!(verdict, Verdict::Members(members) if members.is_empty()),
        );
        let mut restarted: Vec<Tag> =
            needed.map(|(&key, _)| key).filter(|&key| is_wrong(key)).collect();
        // What an older manifest has let through must not be delivered after this one, unless that
        // is accepted again.
        let is_older = |other: &&Transfer| {
            let is_under_way =
                other.wants_symbols() || matches!(other.state(), State::Finishing { .. });
            let is_of_older_offer =
                other.version().tsi != version.tsi && other.version().offered < version.offered;
            self.has_powers && other.file().is_of_manifest() && is_under_way && is_of_older_offer
        };
        restarted.extend(transfers.iter().filter(is_older).map(|other| other.attempt().key));
        for key in restarted {
            transfers.update(now, key, |transfer| transfer.restart(out));
        }
    }

    /// Returns the members that have just been mapped, whose early packets can now be used.
    pub(super) fn tick(
        &mut self,
        now: Duration,
        sessions: &mut Sessions,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> Vec<ObjectId> {
        let mut mapped = Vec::new();
        let mut at_work = BTreeSet::new();
        for session in sessions.iter_mut().filter(|session| session.offer().is_some()) {
            let id = session.id();
            self.warn_if_unlisted(now, session, out);
            let mut follower = Follower {
                now,
                has_powers: self.has_powers,
                is_silent: self.is_silent,
                session,
                transfers,
                out,
                mapped: Vec::new(),
            };
            if let Some(usage) = self.uses.get_mut(&id.tsi) {
                follower.follow(usage);
                if !follower.session.is_whole(now)
                    || follower.session.holdings(follower.transfers).pending > 0
                {
                    at_work.insert(id.tsi);
                }
            }
            follower.start_last_passes();
            mapped.extend(follower.mapped.into_iter().map(|toi| ObjectId { session: id, toi }));
        }
        // Nothing is known yet of an offer whose first page has not come.
        at_work.extend(
            sessions
                .iter()
                .filter(|session| session.offer().is_none())
                .map(|session| session.id().tsi),
        );
        self.uses.retain(|tsi, _| at_work.contains(tsi));
        mapped
    }

    fn warn_if_unlisted(&mut self, now: Duration, session: &Session, out: &mut Outbox) {
        let has_none = session
            .offer()
            .is_some_and(|offer| offer.whole && offer.manifest.is_none() && offer.len() > 0);
        if self.has_powers && has_none && !std::mem::replace(&mut self.has_warned, true) {
            let sender = session.id().source;
            out.warn(now, format!(
                "{sender} sends no manifest, so nothing is deleted, switched or preserved for it; only a directory \
                 that is given to a current sender as a path has one"
            ));
        }
    }
}

/// How a session's manifest stands.
enum Stage {
    /// It has not been offered, or has yet to come.
    Awaited,
    /// One of its passes is under way.
    Busy,
    Planned(Arc<Plan>),
    Applied,
    Superseded,
    Failed,
}

/// It moves one session's carriers on, for one tick.
struct Follower<'a> {
    now: Duration,
    has_powers: bool,
    is_silent: bool,
    session: &'a mut Session,
    transfers: &'a mut Transfers,
    out: &'a mut Outbox,
    mapped: Vec<Toi>,
}

impl Follower<'_> {
    fn manifest_toi(&self) -> Option<Toi> {
        self.session.offer()?.manifest_toi()
    }

    fn transfer_of(&self, toi: Toi) -> Option<&Transfer> {
        self.transfers.get(self.session.toi_map().object_entry(toi)?.key)
    }

    fn stage(&self) -> Stage {
        let Some(manifest) = self.manifest_toi().and_then(|toi| self.transfer_of(toi)) else {
            return Stage::Awaited;
        };
        match manifest.state() {
            State::Finishing { plan, .. } => Stage::Planned(plan.clone()),
            State::InPlace => Stage::Applied,
            State::Superseded => Stage::Superseded,
            State::Refused | State::Resting { .. } => Stage::Failed,
            _ if manifest.is_busy() => Stage::Busy,
            _ => Stage::Awaited,
        }
    }

    /// The unsettled carriers that are older than the manifest. One that a later session has
    /// described too is left to that, unless this one is still heard.
    fn carriers(&self) -> BTreeSet<Tag> {
        let is_open_to_us = |transfer: &&Transfer| {
            let is_ours = transfer.version().tsi == Some(self.session.id().tsi)
                || self.session.is_live(self.now);
            transfer.file().listing == Listing::Carrier && !transfer.is_settled() && is_ours
        };
        let tois = self.session.toi_map().iter().map(|(toi, _)| toi);
        let older =
            tois.take_while(|&toi| self.manifest_toi().is_none_or(|manifest| toi < manifest));
        older
            .filter_map(|toi| self.transfer_of(toi))
            .filter(is_open_to_us)
            .map(|transfer| transfer.attempt().key)
            .collect()
    }

    fn update(&mut self, keys: &BTreeSet<Tag>, change: impl Fn(&mut Transfer, &mut Outbox)) {
        for &key in keys {
            self.transfers.update(self.now, key, |transfer| change(transfer, self.out));
        }
    }

    fn follow(&mut self, usage: &mut ManifestUse) {
        let now = self.now;
        let carriers = self.carriers();
        let manifest = self
            .manifest_toi()
            .and_then(|toi| self.transfer_of(toi))
            .map(|manifest| manifest.attempt().key);
        let manifest = BTreeSet::from_iter(manifest);
        let will_not_come = self.session.is_whole(now) && self.manifest_toi().is_none();
        match self.stage() {
            Stage::Planned(plan) => {
                self.follow_plan(&plan, &carriers, !self.is_silent && self.session.has_feedback())
            }
            Stage::Busy => {}
            Stage::Superseded => {
                let tsi = Some(self.session.id().tsi);
                self.update(&carriers, |carrier, out| {
                    if carrier.version().tsi == tsi && !carrier.is_busy() {
                        carrier.skip(now, CommitResult::Superseded(None), out);
                    }
                });
            }
            _ if !usage.is_used => self.go_without_manifest(&carriers),
            Stage::Applied => {
                self.update(&carriers, |carrier, out| {
                    if matches!(carrier.state(), State::Deferred) {
                        carrier.skip(now, CommitResult::Present, out);
                    }
                });
                if !self.has_powers {
                    self.go_without_manifest(&carriers);
                } else if carriers
                    .iter()
                    .any(|&key| self.transfers.get(key).is_some_and(Transfer::is_held))
                {
                    self.update(&manifest, Transfer::restart);
                }
            }
            Stage::Failed if !self.has_powers => {
                self.update(&carriers, |carrier, out| carrier.ease_hold(now, Hold::None, out))
            }
            Stage::Failed => {}
            Stage::Awaited if self.has_powers && will_not_come => {
                self.update(&carriers, |carrier, out| {
                    carrier.fail(now, Failure::refused(NO_MANIFEST), out)
                });
            }
            Stage::Awaited => {
                let is_needless = carriers.is_empty()
                    && self.first_outstanding(true) >= self.manifest_toi()
                    && !manifest.is_empty();
                let is_silent_sender = !self.session.was_heard_within(now, PATIENCE);
                let is_being_made = self.manifest_toi().is_none()
                    && !carriers.is_empty()
                    && self.session.is_live(now);
                if !self.has_powers && (is_needless || will_not_come || is_silent_sender) {
                    usage.is_used = false;
                    self.update(&manifest, |manifest, out| {
                        manifest.skip(now, CommitResult::Excluded, out)
                    });
                    self.go_without_manifest(&carriers);
                } else if is_being_made {
                    self.transfers.note_progress(now);
                }
            }
        }
    }

    /// Has the carriers go on as if there were no manifest.
    fn go_without_manifest(&mut self, carriers: &BTreeSet<Tag>) {
        let now = self.now;
        self.update(carriers, |carrier, out| match carrier.state() {
            State::Deferred => carrier.restart(out),
            _ => carrier.ease_hold(now, Hold::None, out),
        });
    }

    fn follow_plan(&mut self, plan: &Plan, carriers: &BTreeSet<Tag>, can_ask: bool) {
        let mut needed = BTreeSet::new();
        for &key in carriers {
            if !self.transfers.get(key).is_some_and(Transfer::wants_symbols) {
                continue;
            }
            let hold = match plan.verdicts.get(&key) {
                Some(Verdict::Members(members)) if can_ask || members.is_empty() => {
                    self.follow_members(members, &mut needed)
                }
                _ => Some(Hold::None),
            };
            self.transfers.update(self.now, key, |carrier| match hold {
                Some(hold) => carrier.ease_hold(self.now, hold, self.out),
                None => carrier.defer(self.out),
            });
        }
        let manifest = self.manifest_toi();
        let Some(offer) = self.session.offer().cloned() else { return };
        let is_needless =
            |toi| Some(toi) > manifest && offer.has_member(toi) && !needed.contains(&toi);
        self.session.toi_map_mut().remove(
            self.now,
            Unmapping::Needless,
            is_needless,
            self.transfers,
            self.out,
        );
    }

    /// Has the members fetched. Returns the hold for their carrier, or nothing once they are all here.
    fn follow_members(
        &mut self,
        members: &[WantedMember],
        needed: &mut BTreeSet<Toi>,
    ) -> Option<Hold> {
        let first = self.manifest_toi()?.0 + 1;
        let tois = members.iter().map(|member| Toi(first + u128::from(member.number)));
        let mut hold = None;
        for (toi, WantedMember { file, oti, .. }) in tois.clone().zip(members) {
            if !self.session.offer()?.has_member(toi) {
                return Some(Hold::None);
            }
            if !self.session.toi_map().contains(toi) {
                let entry =
                    FileEntry { toi, file: file.info.clone(), part: None, coding: Coding::of(oti) };
                self.session.toi_map_mut().bind(
                    self.now,
                    &entry,
                    None,
                    file.version,
                    self.transfers,
                    self.out,
                );
                self.mapped.push(toi);
            }
            match self.transfer_of(toi).map(Transfer::state) {
                Some(State::Refused | State::Resting { .. }) => return Some(Hold::None),
                Some(State::InPlace | State::Superseded) | None => {}
                Some(_) => hold = Some(Hold::Requests),
            }
        }
        needed.extend(tois.filter(|_| hold.is_some()));
        hold
    }

    /// The first object on offer that may still bring a file, or a link too if `with_links` is set.
    fn first_outstanding(&self, with_links: bool) -> Option<Toi> {
        let is_outstanding = |&toi: &Toi| match self.transfer_of(toi) {
            None => !self.session.toi_map().contains(toi),
            Some(transfer) => match transfer.state() {
                State::Finishing { .. } => with_links,
                State::Deferred => false,
                _ => !transfer.is_settled() && !transfer.has_failed(),
            },
        };
        let offer = self.session.offer()?;
        Some(offer.iter().find(is_outstanding).unwrap_or(Toi(offer.next.into())))
    }

    fn start_last_passes(&mut self) {
        let Some(offer) = self.session.offer() else { return };
        let mut finishing = Vec::new();
        for (toi, target) in self.session.toi_map().iter() {
            let Mapped::Transfer(entry) = target else { continue };
            let Some(transfer) = self
                .transfers
                .get(entry.key)
                .filter(|transfer| matches!(transfer.state(), State::Finishing { .. }))
            else {
                continue;
            };
            let is_manifest = transfer.file().is_manifest();
            let horizon = if is_manifest {
                // A tree is mirrored or switched only when its sender has nothing more to add.
                (offer.whole || !self.has_powers).then_some(toi)
            } else {
                // Until the scan of a tree is over, a link's target may have yet to be offered.
                let is_all_offered =
                    !transfer.file().is_of_manifest() || offer.whole || offer.manifest.is_some();
                is_all_offered.then_some(Toi(offer.next.into()))
            };
            finishing.push((entry.key, horizon, is_manifest));
        }
        if finishing.is_empty() {
            return;
        }
        let [first_file, first_link] =
            [false, true].map(|with_links| self.first_outstanding(with_links));
        for (key, horizon, is_manifest) in finishing {
            let first_outstanding = if is_manifest { first_link } else { first_file };
            self.transfers.update(self.now, key, |transfer| {
                transfer.finish_if_due(horizon, first_outstanding, self.out)
            });
        }
    }
}
