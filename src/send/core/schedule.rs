//! Which symbols go next.
//!
//! Objects are sent in *rounds*: each visits every block, in a new random order, and sends its next
//! run of ESIs. Any stretch of time thus serves all blocks in proportion, so a late start or an
//! outage costs a receiver no more than the time itself.
//!
//! A receiver can hash a file only from its start, so two *sweeps* are an exception: the last source
//! symbols of each block go block after block, and then so do the first repair symbols. A receiver
//! that lost nothing hashes during the first, and one that lost little works during the second.
//!
//! Objects that were found together form a *cohort*. Within it the objects that have had the
//! fewest rounds go first, so all reach any given surplus together even if some started later.
//! Cohorts share the link by weight, and a new one outweighs those that only have repair left.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{LINK_HEADERS, STRANDS};
use crate::base::units::{Percent, Rate};
use crate::fec::{Oti, Scheme};
use crate::wire::Toi;
use crate::wire::packet::DATA_HEADER;

/// The rounds in which a block's K symbols are sent.
const ROUNDS: u64 = 200;
/// About how fast a receiver hashes a file, and at best a block that it has just decoded. A sweep
/// lasts that long: a receiver that joins within it can need that much more, and a longer sweep of
/// repair would keep the fastest waiting.
const SWEEP_BITS_PER_SECOND: [f64; 2] = [10e9, 13e9];
/// Where all cohorts go that have been sent twice over.
const STALE: u64 = u64::MAX;
/// RFC 5053's repair symbols repeat from here on.
const RAPTOR_PERIOD: u32 = 65_521;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Order {
    /// All blocks at once, a little of each: best under loss and for late receivers
    Interleaved,
    /// Block after block, each with its repair: reads and writes the disk in order
    Sequential,
}

/// Symbols of one block with consecutive ESIs, all source or all repair.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) toi: Toi,
    pub(crate) sbn: u32,
    pub(crate) esi: u32,
    pub(crate) count: u32,
}

struct Object {
    oti: Oti,
    /// For each block, the symbols sent so far.
    sent: Vec<u64>,
    rounds: u64,
    /// The cohort that it was added to.
    cohort: u64,
}

#[derive(Clone, Copy)]
struct Visit {
    toi: Toi,
    sbn: u32,
    /// The count to bring the block's symbols up to.
    target: u64,
    /// Whether it keeps its place, and so is not woven with others.
    is_alone: bool,
}

#[derive(Default)]
struct Cohort {
    /// The objects, by the round that they wait for.
    waiting: BTreeMap<u64, Vec<Toi>>,
    round: u64,
    /// What is left of the round, last first.
    visits: Vec<Visit>,
    /// Whether the last visit has just had a turn, and needs another.
    has_served: bool,
    /// The bytes that it has sent, over its weight.
    clock: u64,
}

pub(super) struct Schedule {
    order: Order,
    repair: Option<Percent>,
    /// The share of K that is sent in the sweep of source symbols, and in that of repair.
    sweeps: [f64; 2],
    /// The share of K that each block has ready as repair. A longer sweep would stall at every block.
    pub(super) ready_repair: f64,
    rng: fastrand::Rng,
    objects: HashMap<Toi, Object>,
    /// The objects that are in no cohort for now, because their bytes cannot be read.
    paused: HashSet<Toi>,
    cohorts: BTreeMap<u64, Cohort>,
    /// The cohort that had the last run, whose visit is still its last.
    current: u64,
    /// Whether that visit goes on until it is done.
    keeps_turn: bool,
    pub(super) unsent_bytes: u64,
}

impl Schedule {
    pub(super) fn new(order: Order, repair: Option<Percent>, rate: Rate, seed: u64) -> Self {
        let sweeps = SWEEP_BITS_PER_SECOND.map(|speed| (rate.nominal() as f64 / speed).min(0.25));
        let (objects, cohorts) = Default::default();
        Self {
            order,
            repair,
            sweeps,
            ready_repair: 1.0,
            rng: fastrand::Rng::with_seed(seed),
            objects,
            paused: HashSet::new(),
            cohorts,
            current: 0,
            keeps_turn: false,
            unsent_bytes: 0,
        }
    }

    pub(super) fn add(&mut self, toi: Toi, oti: Oti, cohort: u64) {
        if oti.blocks() == 0 {
            return;
        }
        self.unsent_bytes += oti.transfer_length();
        let sent = vec![0; oti.blocks() as usize];
        self.objects.insert(toi, Object { oti, sent, rounds: 0, cohort });
        let cohort = self.cohort(cohort);
        cohort.waiting.entry(0).or_default().push(toi);
        cohort.round = 0;
    }

    fn cohort(&mut self, id: u64) -> &mut Cohort {
        let clock = self.cohorts.values().map(|cohort| cohort.clock).min().unwrap_or(0);
        self.cohorts.entry(id).or_insert_with(|| Cohort { clock, ..Cohort::default() })
    }

    /// Takes back the last run, which could not be sent, and leaves its object out until it is
    /// resumed.
    pub(super) fn pause(&mut self, run: Run) {
        let Some(Object { oti, sent, .. }) = self.objects.get_mut(&run.toi) else { return };
        let sent = &mut sent[run.sbn as usize];
        let before = *sent - u64::from(run.count);
        self.unsent_bytes += unsent(oti, run.sbn, before) - unsent(oti, run.sbn, *sent);
        *sent = before;
        self.paused.insert(run.toi);
        self.keeps_turn = false;
        if let Some(cohort) = self.cohorts.get_mut(&self.current) {
            cohort.visits.retain(|visit| visit.toi != run.toi);
            for tois in cohort.waiting.values_mut() {
                tois.retain(|&toi| toi != run.toi);
            }
        }
    }

    /// Lets a paused object go on, with the round that was cut short.
    pub(super) fn resume(&mut self, toi: Toi) {
        if !self.paused.remove(&toi) {
            return;
        }
        let Some(object) = self.objects.get_mut(&toi) else { return };
        object.rounds = object.rounds.saturating_sub(1);
        let round = object.rounds;
        let cohort = object.cohort;
        self.cohort(cohort).waiting.entry(round).or_default().push(toi);
    }

    pub(super) fn has_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        self.paused.remove(&toi);
        if let Some(Object { oti, sent, .. }) = self.objects.remove(&toi) {
            self.unsent_bytes -=
                sent.iter().zip(0..).map(|(&sent, sbn)| unsent(&oti, sbn, sent)).sum::<u64>();
        }
        if self.objects.is_empty() {
            self.cohorts.clear();
        }
    }

    pub(super) fn has_work(&self) -> bool {
        !self.cohorts.is_empty()
    }

    /// The most symbols of a block that are ever sent.
    fn limit(&self, k: u32) -> u64 {
        self.repair.map_or(u64::MAX, |repair| u64::from(k) + repair.of(k))
    }

    /// How many of a block's symbols are sent by the end of this many rounds.
    fn target(&self, oti: &Oti, k: u32, rounds: u64) -> u64 {
        // Small blocks need more luck, so they get more than their share.
        let margin = if oti.scheme() == Scheme::NoCode { 0 } else { 3 * k.isqrt() + 6 };
        let target = match self.order {
            Order::Interleaved => (rounds * u64::from(k + margin)).div_ceil(ROUNDS),
            Order::Sequential if self.repair.is_some() && margin > 0 => u64::MAX,
            Order::Sequential => {
                rounds * u64::from(k + margin + if margin > 0 { k / 20 } else { 0 })
            }
        };
        target.min(self.limit(k))
    }

    /// Where the sweep ends that an interleaved round with this target would run into.
    fn sweep_end(&self, k: u32, target: u64) -> Option<u64> {
        let (length, end) = (|share: f64| (f64::from(k) * share) as u64, u64::from(k));
        let repair = length(self.sweeps[1].min(self.ready_repair));
        let sweeps = [end - length(self.sweeps[0])..end, end + 1..end + repair];
        let sweep = sweeps.into_iter().find(|sweep| sweep.contains(&target))?;
        (self.order == Order::Interleaved).then(|| sweep.end.min(self.limit(k)))
    }

    /// How far a cohort has come, in hundredths of its size.
    fn level(&self, cohort: &Cohort) -> u64 {
        cohort.round * 100 / if self.order == Order::Interleaved { ROUNDS } else { 1 }
    }

    /// The next run, and its bytes.
    pub(super) fn next_run(&mut self, max_bytes: usize) -> Option<(Run, u64)> {
        loop {
            let keeps_turn = self.keeps_turn && self.cohorts.contains_key(&self.current);
            let least_served = self.cohorts.iter().min_by_key(|(_, cohort)| cohort.clock)?;
            let id = if keeps_turn { self.current } else { *least_served.0 };
            let weight = match self.level(&self.cohorts[&id]) {
                _ if id == STALE => 1,
                ..115 => 32,
                _ => 8,
            };
            (self.current, self.keeps_turn) = (id, false);
            let cohort = self.cohorts.get_mut(&id)?;
            // The next few visits take turns, so that there are different blocks to weave.
            if std::mem::take(&mut cohort.has_served) {
                let turns = cohort
                    .visits
                    .iter()
                    .rev()
                    .take(STRANDS)
                    .take_while(|visit| !visit.is_alone)
                    .count();
                let first = cohort.visits.len() - turns;
                cohort.visits[first..].rotate_right(turns.min(1));
            }
            let Some(&Visit { toi, sbn, target, .. }) = cohort.visits.last() else {
                self.start_round(id);
                continue;
            };
            let Some(Object { oti, sent, .. }) =
                self.objects.get_mut(&toi).filter(|object| object.sent[sbn as usize] < target)
            else {
                cohort.visits.pop();
                continue;
            };
            let (k, sent) = (oti.block(sbn).ok()?.symbols, &mut sent[sbn as usize]);
            let period = oti.scheme().encoding_symbols(k).min(if oti.scheme() == Scheme::Raptor {
                RAPTOR_PERIOD
            } else {
                u32::MAX
            });
            let esi = (*sent % u64::from(period)) as u32;
            let to_boundary = if esi < k { k - esi } else { period - esi };
            let count = (target - *sent)
                .min(to_boundary.into())
                .min((max_bytes / oti.symbol_size()).max(1) as u64);
            self.unsent_bytes -= unsent(oti, sbn, *sent) - unsent(oti, sbn, *sent + count);
            *sent += count;
            let bytes = count * ((DATA_HEADER + oti.symbol_size()) as u64 + LINK_HEADERS);
            cohort.clock += bytes * 32 / weight;
            cohort.has_served = *sent < target;
            self.keeps_turn = (keeps_turn || self.order == Order::Sequential) && *sent < target;
            return Some((Run { toi, sbn, esi, count: count as u32 }, bytes));
        }
    }

    fn start_round(&mut self, id: u64) {
        let Some(mut cohort) = self.cohorts.remove(&id) else { return };
        let Some((round, mut tois)) = cohort.waiting.pop_first() else { return };
        cohort.round = round;
        if id != STALE && self.level(&cohort) >= 200 {
            tois.extend(cohort.waiting.into_values().flatten());
            let stale = self.cohort(STALE);
            let next = stale.waiting.first_key_value().map_or(0, |(&round, _)| round);
            return stale.waiting.entry(next).or_default().extend(tois);
        }
        tois.sort_unstable();
        tois.retain(|&toi| {
            let Some(object) = self.objects.get(&toi) else { return false };
            let mut has_more = false;
            for (&sent, sbn) in object.sent.iter().zip(0..) {
                let k = object.oti.block(sbn).map_or(0, |block| block.symbols);
                let target = self.target(&object.oti, k, object.rounds + 1);
                let is_sequential = self.order == Order::Sequential;
                let sweep_end = self.sweep_end(k, target).filter(|_| object.sent.len() > 1);
                let visit = Visit {
                    toi,
                    sbn,
                    target: sweep_end.unwrap_or(target),
                    is_alone: sweep_end.is_some() || is_sequential,
                };
                cohort.visits.extend((visit.target > sent).then_some(visit));
                has_more |= target < self.limit(k);
            }
            self.objects.entry(toi).and_modify(|object| object.rounds += 1);
            has_more
        });
        cohort.visits.reverse();
        cohort.visits.sort_by_key(|visit| !visit.is_alone);
        // So that periodic loss cannot pick on one block.
        let alone = cohort.visits.partition_point(|visit| visit.is_alone);
        self.rng.shuffle(&mut cohort.visits[alone..]);
        if !tois.is_empty() {
            cohort.waiting.entry(round + 1).or_default().append(&mut tois);
        }
        self.cohorts.insert(id, cohort);
    }

    pub(super) fn lengthen(&mut self, symbols: u32) -> Option<u64> {
        let &Visit { toi, sbn, target, .. } = self.cohorts.get(&self.current)?.visits.last()?;
        let object = self.objects.get(&toi)?;
        let (sent, limit) =
            (object.sent[sbn as usize], self.limit(object.oti.block(sbn).ok()?.symbols));
        let longer = (sent + u64::from(symbols)).clamp(target, limit);
        *self.cohorts.get_mut(&self.current)?.visits.last_mut()? =
            Visit { toi, sbn, target: longer, is_alone: true };
        self.keeps_turn = longer > sent;
        Some(longer - sent)
    }
}

/// The bytes of a block that are left after its first `sent` symbols.
fn unsent(oti: &Oti, sbn: u32, sent: u64) -> u64 {
    oti.block(sbn).map_or(0, |block| {
        block.length.saturating_sub(sent.saturating_mul(oti.symbol_size() as u64))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn oti(scheme: Scheme, symbols: u64, k: u32) -> Oti {
        Oti::with_block_length(scheme, symbols * 100, 100, k).unwrap()
    }

    fn symbols(schedule: &mut Schedule) -> impl Iterator<Item = (u128, u32, u32)> {
        std::iter::from_fn(|| schedule.next_run(4000)).flat_map(|(run, _)| {
            (run.esi..run.esi + run.count).map(move |esi| (run.toi.0, run.sbn, esi))
        })
    }

    #[test]
    fn every_block_counts_up_to_its_limit_and_keeps_step_with_the_others() {
        let mut schedule =
            Schedule::new(Order::Interleaved, Some("25%".parse().unwrap()), Rate::Bits(1000), 1);
        schedule.add(Toi(1), oti(Scheme::RaptorQ, 8000, 2000), 0);
        let mut next = [0; 4];
        for (_, sbn, esi) in symbols(&mut schedule) {
            assert_eq!(esi, next[sbn as usize]);
            next[sbn as usize] += 1;
            assert!(next.iter().max().unwrap() - next.iter().min().unwrap() <= 11);
        }
        assert_eq!((next, schedule.unsent_bytes, schedule.has_work()), ([2500; 4], 0, false));
    }

    #[test]
    fn the_last_source_symbols_go_block_after_block_and_then_the_first_repair() {
        let mut schedule = Schedule::new(Order::Interleaved, None, Rate::Bits(1_000_000_000), 1);
        schedule.add(Toi(1), oti(Scheme::RaptorQ, 8000, 2000), 0);
        let sent: Vec<_> = symbols(&mut schedule).take(9000).collect();
        let (source, repair) = sent.split_at(8000);
        assert!(source.iter().all(|symbol| symbol.2 < 2000));
        assert!(source[7200..].is_sorted() && !source[7000..].is_sorted());
        assert!(repair[..600].is_sorted() && !repair.is_sorted());
    }

    #[test]
    fn repair_sweeps_no_further_than_is_ready() {
        let mut schedule = Schedule::new(Order::Interleaved, None, Rate::Bits(1_000_000_000), 1);
        schedule.add(Toi(1), oti(Scheme::RaptorQ, 8000, 2000), 0);
        schedule.ready_repair = 0.05;
        let first: Vec<_> = symbols(&mut schedule).skip(8000).take(400).collect();
        assert!(first.is_sorted() && first.iter().all(|symbol| symbol.2 < 2100));
    }

    #[test]
    fn sequential_order_finishes_each_block_with_its_repair() {
        let mut schedule =
            Schedule::new(Order::Sequential, Some("50%".parse().unwrap()), Rate::Bits(1000), 1);
        schedule.add(Toi(1), oti(Scheme::RaptorQ, 4, 2), 0);
        let sent: Vec<_> = symbols(&mut schedule).map(|(_, sbn, esi)| (sbn, esi)).collect();
        assert_eq!(sent, [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]);
    }

    #[test]
    fn esis_wrap_where_the_scheme_ends() {
        for (scheme, period) in [(Scheme::NoCode, 1000), (Scheme::Raptor, 65_521)] {
            let mut schedule = Schedule::new(Order::Interleaved, None, Rate::Bits(1000), 1);
            schedule.add(Toi(1), oti(scheme, 1000, 1000), 0);
            assert!(
                symbols(&mut schedule).zip(0..140_000).all(|((_, _, esi), n)| esi == n % period)
            );
        }
    }

    #[test]
    fn a_new_object_does_not_wait_behind_old_ones_nor_starve_them() {
        let mut schedule = Schedule::new(Order::Interleaved, None, Rate::Bits(1000), 1);
        (1..=50).for_each(|n| schedule.add(Toi(n), oti(Scheme::RaptorQ, 1000, 1000), n as u64));
        assert_eq!(symbols(&mut schedule).take(200_000).count(), 200_000);
        schedule.add(Toi(99), oti(Scheme::RaptorQ, 1000, 1000), 99);
        let until_sent = symbols(&mut schedule).position(|symbol| symbol == (99, 0, 999)).unwrap();
        assert!((1010..1060).contains(&until_sent), "{until_sent}");
    }

    #[test]
    fn a_latecomer_to_a_cohort_catches_up_first() {
        let mut schedule = Schedule::new(Order::Interleaved, None, Rate::Bits(1000), 1);
        schedule.add(Toi(1), oti(Scheme::RaptorQ, 1000, 1000), 0);
        assert_eq!(symbols(&mut schedule).take(500).count(), 500);
        schedule.add(Toi(2), oti(Scheme::RaptorQ, 1000, 1000), 0);
        assert!(symbols(&mut schedule).take(490).all(|(toi, ..)| toi == 2));
    }
}
