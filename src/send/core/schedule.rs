//! Which symbols go next.

use std::collections::HashSet;

use super::carousel::Carousel;
use super::rounds::Rounds;
use super::sent_counts::SentCounts;
use super::settings::Settings;
use super::span::Span;
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::Toi;

pub(super) struct Schedule {
    counts: SentCounts,
    carousel: Carousel,
    /// The objects that are left out for now, because their bytes cannot be read.
    paused: HashSet<Toi>,
}

impl Schedule {
    pub(super) fn new(settings: &Settings, rate: Rate, seed: u64) -> Self {
        Self {
            counts: SentCounts::new(settings.repair),
            carousel: Carousel::new(Rounds::new(settings.order, rate), seed),
            paused: HashSet::new(),
        }
    }

    pub(super) fn add(&mut self, toi: Toi, oti: Oti, cohort: u64) {
        if oti.blocks() > 0 {
            self.counts.add(toi, oti);
            self.carousel.add(toi, cohort);
        }
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        self.paused.remove(&toi);
        self.counts.remove(toi);
        self.carousel.remove(toi);
    }

    /// Takes back the last span, which could not be sent, and leaves its object out for now.
    pub(super) fn pause(&mut self, span: Span) {
        self.counts.take_back(span);
        self.paused.insert(span.block.toi);
        self.carousel.pause(span.block.toi);
    }

    pub(super) fn resume(&mut self, toi: Toi) {
        if self.paused.remove(&toi) {
            self.carousel.resume(toi);
        }
    }

    pub(super) fn has_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        self.carousel.has_work()
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.counts.unsent_bytes()
    }

    pub(super) fn link_bytes(&self, span: Span) -> u64 {
        self.counts.link_bytes(span)
    }

    pub(super) fn set_rate(&mut self, rate: Rate) {
        self.carousel.rounds_mut().set_rate(rate);
    }

    pub(super) fn set_ready_repair(&mut self, share: f64) {
        self.carousel.rounds_mut().set_ready_repair(share);
    }

    /// The span has at most `max_bytes`, or one symbol.
    pub(super) fn next_span(&mut self, max_bytes: usize) -> Option<Span> {
        self.carousel.next_span(&mut self.counts, max_bytes)
    }

    pub(super) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.carousel.lengthen_visit(&self.counts, symbols).unwrap_or(0)
    }
}
