//! The FDT. All channels share its [`pages`] and their [instances](writer), and each has a [`sender`] of its own.

mod page_id;
mod pages;
mod record;
mod record_turns;
mod repeats;
mod sender;
mod writer;

use std::collections::VecDeque;
use std::time::Duration;

pub(crate) use page_id::PageId;
pub(crate) use pages::OutOfTois;
use pages::{OfferPlacement, Pages};
use repeats::Cycle;
pub(super) use repeats::Traffic;
pub(crate) use sender::FdtPacket;
pub(super) use sender::FdtSender;
pub(crate) use writer::SignatureRequest;
use writer::Writer;

use super::RecordUpdate;
use super::settings::Settings;
use crate::auth::Signature;
use crate::base::units::Rate;
use crate::wire::fdt::{ClockStep, FileEntry, FileInfo, OfferInfo};
use crate::wire::{InstanceId, Toi};

pub(crate) struct Fdt {
    pages: Pages,
    writer: Writer,
    /// What the last heartbeat said.
    last_heartbeat: Option<OfferInfo>,
    /// These pages have just got their signatures.
    signed: VecDeque<PageId>,
}

impl Fdt {
    pub(super) fn new(settings: &Settings) -> Self {
        let writer = Writer::new(settings.clone());
        let policy = &settings.policy;
        let reports = policy.report_spread();
        // Other FLUTE software may not take packets that have no TOI.
        let has_acks = !policy.coding.is_compat();
        let offer = OfferInfo {
            reports,
            has_acks,
            wants_placed: policy.removes_sources(),
            ..OfferInfo::default()
        };
        let placement = if policy.is_one_way_stream() {
            OfferPlacement::EveryPage
        } else {
            OfferPlacement::FirstPage
        };
        Self {
            pages: Pages::new(writer.room_for_entries(), offer, placement),
            writer,
            last_heartbeat: None,
            signed: VecDeque::new(),
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        self.pages.amend_offer(|offer| offer.reports = settings.policy.report_spread());
        if self.writer.follow(settings) {
            self.pages.mark_all_changed();
        }
    }

    pub(super) fn poll_request(&mut self) -> Option<SignatureRequest> {
        self.writer.poll_request()
    }

    pub(super) fn handle_signature(&mut self, instance: InstanceId, signature: Signature) {
        self.signed.extend(self.writer.handle_signature(instance, signature));
    }

    pub(super) fn awaits_signature(&self) -> bool {
        self.writer.awaits_signature()
    }

    pub(super) fn set_paused(&mut self, is_paused: bool) {
        self.pages.amend_offer(|offer| offer.is_paused = is_paused);
        self.writer.invalidate(PageId::FIRST);
    }

    pub(super) fn add(&mut self, entry: FileEntry) -> Result<Toi, OutOfTois> {
        self.pages.add(entry)
    }

    pub(super) fn reserve_members(&mut self, count: u32) -> Result<Toi, OutOfTois> {
        self.pages.reserve_members(count)
    }

    pub(super) fn amend(&mut self, toi: Toi, change: impl FnOnce(&mut FileInfo)) {
        self.pages.amend(toi, change);
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        if let Some(page) = self.pages.remove(toi) {
            if self.pages.contains(page) {
                self.writer.invalidate(page);
            } else {
                self.writer.forget(page);
            }
            self.writer.invalidate(PageId::FIRST);
        }
    }

    pub(super) fn set_whole(&mut self, is_whole: bool) {
        self.pages.set_whole(is_whole);
    }

    pub(super) fn set_one_file(&mut self, is_one_file: bool) {
        self.pages.amend_offer(|offer| offer.is_one_file = is_one_file);
    }

    pub(super) fn set_omitted(&mut self, files: u64) {
        self.pages.set_omitted(files);
    }

    pub(super) fn update_record(&mut self, update: &RecordUpdate) {
        let mark = self.pages.record.update(update, |page| self.writer.forget(page));
        self.pages.amend_offer(|offer| offer.record = Some(mark));
    }

    /// Whether the object's entry has been sent so often that no receiver of its symbols lacks it.
    pub(super) fn is_safe(&self, toi: Toi) -> bool {
        self.pages.sends(toi) >= repeats::SAFE_SENDS
    }

    pub(super) fn set_report_rate(&mut self, rate: u64) {
        self.pages.amend_offer(|offer| offer.report_rate = Some(rate));
    }

    pub(super) fn set_clock_step(&mut self, step: ClockStep) {
        self.writer.set_clock_step(step);
    }

    pub(super) fn revision(&self) -> u64 {
        self.pages.revision()
    }

    /// Whether there is anything that a receiver who joins now should hear.
    pub(super) fn has_announcements(&self) -> bool {
        self.pages.has_announcements()
    }

    pub(super) fn has_only_omissions(&self) -> bool {
        self.pages.has_only_omissions()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.pages.is_whole()
    }

    /// Has every page sent as if it had just changed.
    pub(super) fn send_anew(&mut self) {
        self.pages.mark_all_changed();
    }

    /// Whether it says all that it will, and the channels have been told of every change.
    fn is_final(&self) -> bool {
        self.pages.are_final() && !self.awaits_signature() && self.signed.is_empty()
    }

    /// Returns a page that every channel is to send at once, if there is one.
    pub(super) fn take_changed_page(&mut self) -> Option<PageId> {
        let changed = self.pages.take_changed().inspect(|&page| self.writer.invalidate(page));
        changed.or_else(|| self.signed.pop_front()).or_else(|| self.pages.record.take_changed())
    }

    /// Until receivers have been told of some file, a change of the offer outdates no instance. So a heartbeat checks for one.
    fn refresh_heartbeat(&mut self) {
        let offer = self.pages.offer(PageId::FIRST);
        if offer != self.last_heartbeat {
            self.writer.invalidate(PageId::FIRST);
        }
        self.last_heartbeat = offer;
    }

    pub(super) fn cycle_time(&self, rate: Rate) -> Duration {
        Cycle::time(self.writer.link_bytes(&self.pages), rate)
    }
}
