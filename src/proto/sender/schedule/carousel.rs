//! The schedule for receivers of whom nothing is known: every block, round after round.
//!
//! [Cohorts](Cohort) share the link, and a new one gets more of it than those that have only repair
//! left to send.

use std::collections::{BTreeMap, HashMap};

use super::cohort::{Cohort, Visit};
use super::rounds::{BlockShape, Rounds};
use super::sent_counts::SentCounts;
use super::span::{BlockInSession, Span};
use crate::wire::{Sbn, Toi};

/// A cohort is fresh until it has been sent with enough repair for most receivers.
const FRESH_PERCENT: u64 = 115;
/// Once it has been sent twice over, its objects join all the other old ones in one stale cohort.
/// So any number of old files take no more of the link than one.
const STALE_PERCENT: u64 = 200;
const STALE_COHORT: u64 = u64::MAX;
/// A cohort's share of the link is inversely proportional to what its bytes cost.
const FRESH_COST: u64 = 1;
const AGING_COST: u64 = 4;
const STALE_COST: u64 = 32;
/// A block waits for the rounds to catch up with it, unless it is ahead of them by more than this
/// share of its K and these few symbols. That is more than one delivery through 20% loss.
const MAX_LEAD_PERCENT: u64 = 150;
const MIN_LEAD_SYMBOLS: u64 = 16;

pub(super) struct Carousel {
    rounds: Rounds,
    rng: fastrand::Rng,
    members: HashMap<Toi, Member>,
    cohorts: BTreeMap<u64, Cohort>,
    /// The cohort that had the last turn.
    current: u64,
    /// Whether its visit goes on until it is done, with no turn for another in between.
    keeps_turn: bool,
    /// Whether it goes on beyond what `--repair` allows.
    ignores_limit: bool,
}

/// An object's place in the carousel.
struct Member {
    /// The cohort that it was added to.
    cohort: u64,
    rounds_started: u64,
}

impl Carousel {
    pub(super) fn new(rounds: Rounds, seed: u64) -> Self {
        Self {
            rounds,
            rng: fastrand::Rng::with_seed(seed),
            members: HashMap::new(),
            cohorts: BTreeMap::new(),
            current: 0,
            keeps_turn: false,
            ignores_limit: false,
        }
    }

    pub(super) fn without_limit(self) -> Self {
        Self { ignores_limit: true, ..self }
    }

    pub(super) fn rounds_mut(&mut self) -> &mut Rounds {
        &mut self.rounds
    }

    pub(super) fn has_work(&self) -> bool {
        !self.cohorts.is_empty()
    }

    pub(super) fn add(&mut self, toi: Toi, cohort: u64) {
        self.members.insert(toi, Member { cohort, rounds_started: 0 });
        self.cohort(cohort).enqueue(toi, 0);
    }

    /// The cohorts drop the object when its turn comes.
    pub(super) fn remove(&mut self, toi: Toi) {
        self.members.remove(&toi);
        if self.members.is_empty() {
            self.cohorts.clear();
        }
    }

    /// Leaves the object out until it is resumed.
    pub(super) fn pause(&mut self, toi: Toi) {
        self.keeps_turn = false;
        for cohort in self.cohorts.values_mut() {
            cohort.dequeue(toi);
        }
    }

    /// Lets an object go on that was unreadable, with the round that was cut short.
    pub(super) fn resume(&mut self, toi: Toi) {
        let Some(member) = self.members.get_mut(&toi) else { return };
        member.rounds_started = member.rounds_started.saturating_sub(1);
        let round = member.rounds_started;
        let cohort = member.cohort;
        self.cohort(cohort).enqueue(toi, round);
    }

    /// Returns the cohort, which is made if there is none of this number.
    fn cohort(&mut self, id: u64) -> &mut Cohort {
        let least_usage = self.cohorts.values().map(Cohort::usage).min().unwrap_or(0);
        self.cohorts.entry(id).or_insert_with(|| Cohort::new(least_usage))
    }

    /// Chooses the next symbols, and counts them as sent.
    pub(super) fn next_span(&mut self, counts: &mut SentCounts, max_bytes: usize) -> Option<Span> {
        loop {
            let keeps_turn =
                std::mem::take(&mut self.keeps_turn) && self.cohorts.contains_key(&self.current);
            if !keeps_turn {
                self.current = *self.cohorts.iter().min_by_key(|(_, cohort)| cohort.usage())?.0;
            }
            let cost = self.cost(self.current);
            let cohort = self.cohorts.get_mut(&self.current)?;
            let Some(visit) = cohort.next_visit() else {
                self.start_round(self.current, counts);
                continue;
            };
            let Some(span) = counts.take(visit.block, visit.target, max_bytes) else {
                cohort.end_visit();
                continue;
            };
            let needs_another = counts.sent(visit.block).is_some_and(|sent| sent < visit.target);
            cohort.count_turn(counts.link_bytes(span) * cost, needs_another);
            self.keeps_turn = needs_another && (keeps_turn || self.rounds.is_sequential());
            return Some(span);
        }
    }

    fn cost(&self, id: u64) -> u64 {
        if id == STALE_COHORT {
            STALE_COST
        } else if self.rounds.percent_sent(self.cohorts[&id].round()) < FRESH_PERCENT {
            FRESH_COST
        } else {
            AGING_COST
        }
    }

    /// Plans the cohort's next round. A cohort with no object left goes.
    fn start_round(&mut self, id: u64, counts: &SentCounts) {
        let Some(mut cohort) = self.cohorts.remove(&id) else { return };
        let Some(tois) = cohort.take_round() else { return };
        let round = cohort.round();
        if id != STALE_COHORT && self.rounds.percent_sent(round) >= STALE_PERCENT {
            let stale = self.cohort(STALE_COHORT);
            let stale_round = stale.next_round().unwrap_or(0);
            for toi in tois.into_iter().chain(cohort.into_objects()) {
                stale.enqueue(toi, stale_round);
            }
            return;
        }
        let mut visits = Vec::new();
        for toi in tois {
            if self.plan_visits(toi, counts, &mut visits) {
                cohort.enqueue(toi, round + 1);
            }
        }
        cohort.set_visits(visits, &mut self.rng);
        self.cohorts.insert(id, cohort);
    }

    /// Adds the visits of the object's next round, and returns whether it needs one after that.
    fn plan_visits(&mut self, toi: Toi, counts: &SentCounts, visits: &mut Vec<Visit>) -> bool {
        let Some(member) = self.members.get_mut(&toi) else { return false };
        let Some(oti) = counts.oti(toi) else { return false };
        member.rounds_started += 1;
        let mut has_more = false;
        for sbn in 0..oti.blocks() {
            let block = BlockInSession { toi, sbn: Sbn(sbn) };
            let k = oti.block(sbn).map_or(0, |block| block.symbols);
            let shape = BlockShape {
                scheme: oti.scheme(),
                k,
                limit: if self.ignores_limit { u64::MAX } else { counts.limit(k) },
            };
            let sent = counts.sent(block).unwrap_or(0);
            let target = self.rounds.target(shape, member.rounds_started);
            has_more |= target < shape.limit;
            // A block that needs have taken far ahead still gets its share of each round, since a
            // receiver that does not report may have missed all of that.
            let is_far_ahead =
                sent > target + u64::from(k) * MAX_LEAD_PERCENT / 100 + MIN_LEAD_SYMBOLS;
            let share = self.rounds.target(shape, 1);
            let target = if is_far_ahead { (sent + share).min(shape.limit) } else { target };
            // An object of one block is in file order anyway.
            let visit = match self.rounds.sweep_end(shape, target).filter(|_| oti.blocks() > 1) {
                Some(sweep_end) => Visit { block, target: sweep_end, is_alone: true },
                None => Visit { block, target, is_alone: self.rounds.is_sequential() },
            };
            if sent < visit.target {
                visits.push(visit);
            }
        }
        has_more
    }

    /// Has the block of the last span go on, alone, for up to `symbols` more even if that is beyond
    /// its round. Returns how many it will still send before another block's turn.
    pub(super) fn lengthen_visit(&mut self, counts: &SentCounts, symbols: u32) -> Option<u64> {
        let visit = self.cohorts.get_mut(&self.current)?.current_visit()?;
        let sent = counts.sent(visit.block)?;
        let k = counts.oti(visit.block.toi)?.block(visit.block.sbn.0).ok()?.symbols;
        visit.target = (sent + u64::from(symbols)).clamp(visit.target, counts.limit(k));
        visit.is_alone = true;
        self.keeps_turn = visit.target > sent;
        Some(visit.target - sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::{Percent, Rate};
    use crate::fec::{Oti, Scheme};
    use crate::proto::sender::profile::BlockOrder;
    use crate::proto::sender::settings::Repair;

    const SLOW: Rate = Rate::Bits(1000);
    const GIGABIT: Rate = Rate::Bits(1_000_000_000);

    struct Schedule {
        carousel: Carousel,
        counts: SentCounts,
    }

    impl Schedule {
        fn new(order: BlockOrder, repair: Option<f64>, rate: Rate) -> Self {
            let mut settings = crate::sim::sender::settings();
            settings.policy.repair = repair
                .map_or(Repair::Endless, |percent| Repair::Limited(Percent::new(percent).unwrap()));
            let counts = SentCounts::new(&settings);
            Self { carousel: Carousel::new(Rounds::new(order, rate), 1), counts }
        }

        fn add(&mut self, toi: u64, scheme: Scheme, symbols: u64, k: u32, cohort: u64) {
            let oti = Oti::with_block_length(scheme, symbols * 100, 100, k).unwrap();
            self.counts.add(Toi(toi.into()), oti);
            self.carousel.add(Toi(toi.into()), cohort);
        }

        /// The TOI, SBN and ESI of each symbol.
        fn symbols(&mut self) -> impl Iterator<Item = (u128, u32, u32)> {
            std::iter::from_fn(|| self.carousel.next_span(&mut self.counts, 4000)).flat_map(
                |span| {
                    (span.first.0..span.end().0)
                        .map(move |esi| (span.block.toi.0, span.block.sbn.0, esi))
                },
            )
        }
    }

    #[test]
    fn every_block_counts_up_to_its_limit_and_keeps_step_with_the_others() {
        let mut schedule = Schedule::new(BlockOrder::Interleaved, Some(25.0), SLOW);
        schedule.add(1, Scheme::RaptorQ, 8000, 2000, 0);
        let mut next = [0; 4];
        for (_, sbn, esi) in schedule.symbols() {
            assert_eq!(esi, next[sbn as usize]);
            next[sbn as usize] += 1;
            assert!(next.iter().max().unwrap() - next.iter().min().unwrap() <= 11);
        }
        // The margin for 500 repair symbols is 94.
        assert_eq!(next, [2594; 4]);
        assert!(schedule.counts.unsent_bytes() == 0 && !schedule.carousel.has_work());
    }

    #[test]
    fn the_last_source_symbols_go_block_after_block_and_then_the_first_repair() {
        let mut schedule = Schedule::new(BlockOrder::Interleaved, None, GIGABIT);
        schedule.add(1, Scheme::RaptorQ, 8000, 2000, 0);
        let sent: Vec<_> = schedule.symbols().take(9000).collect();
        let (source, repair) = sent.split_at(8000);
        assert!(source.iter().all(|symbol| symbol.2 < 2000));
        assert!(source[7200..].is_sorted() && !source[7000..].is_sorted());
        assert!(repair[..600].is_sorted() && !repair.is_sorted());
    }

    #[test]
    fn however_fast_the_link_some_source_is_interleaved_and_the_first_repair_is_short() {
        let mut schedule =
            Schedule::new(BlockOrder::Interleaved, None, Rate::Bits(100_000_000_000));
        schedule.add(1, Scheme::RaptorQ, 8000, 2000, 0);
        let sent: Vec<_> = schedule.symbols().take(8800).collect();
        assert!(sent[3200..8000].is_sorted() && !sent[3000..8000].is_sorted());
        assert!(sent[8000..].is_sorted() && sent[8799] == (1, 3, 2199));
    }

    #[test]
    fn repair_sweeps_no_further_than_is_ready() {
        let mut schedule = Schedule::new(BlockOrder::Interleaved, None, GIGABIT);
        schedule.add(1, Scheme::RaptorQ, 8000, 2000, 0);
        schedule.carousel.rounds_mut().set_ready_repair(0.05);
        let first: Vec<_> = schedule.symbols().skip(8000).take(400).collect();
        assert!(first.is_sorted() && first.iter().all(|symbol| symbol.2 < 2100));
    }

    #[test]
    fn sequential_order_finishes_each_block_with_its_repair() {
        let mut schedule = Schedule::new(BlockOrder::Sequential, Some(50.0), SLOW);
        schedule.add(1, Scheme::RaptorQ, 4, 2, 0);
        let sent: Vec<_> = schedule.symbols().map(|(_, sbn, esi)| (sbn, esi)).collect();
        // The margin for one repair symbol is 10.
        let expected = (0..2).flat_map(|sbn| (0..13).map(move |esi| (sbn, esi)));
        assert_eq!(sent, expected.collect::<Vec<_>>());
    }

    #[test]
    fn esis_wrap_where_the_scheme_ends() {
        for (scheme, period) in [(Scheme::NoCode, 1000), (Scheme::Raptor, 65_521)] {
            let mut schedule = Schedule::new(BlockOrder::Interleaved, None, SLOW);
            schedule.add(1, scheme, 1000, 1000, 0);
            assert!(schedule.symbols().zip(0..140_000).all(|((_, _, esi), n)| esi == n % period));
        }
    }

    #[test]
    fn a_new_object_does_not_wait_behind_old_ones_nor_starve_them() {
        let mut schedule = Schedule::new(BlockOrder::Interleaved, None, SLOW);
        for toi in 1..=50 {
            schedule.add(toi, Scheme::RaptorQ, 1000, 1000, toi);
        }
        assert_eq!(schedule.symbols().take(200_000).count(), 200_000);
        schedule.add(99, Scheme::RaptorQ, 1000, 1000, 99);
        let until_sent = schedule.symbols().position(|symbol| symbol == (99, 0, 999)).unwrap();
        assert!((1010..1060).contains(&until_sent), "{until_sent}");
    }

    #[test]
    fn a_latecomer_to_a_cohort_catches_up_first() {
        let mut schedule = Schedule::new(BlockOrder::Interleaved, None, SLOW);
        schedule.add(1, Scheme::RaptorQ, 1000, 1000, 0);
        assert_eq!(schedule.symbols().take(500).count(), 500);
        schedule.add(2, Scheme::RaptorQ, 1000, 1000, 0);
        assert!(schedule.symbols().take(490).all(|(toi, ..)| toi == 2));
    }
}
