//! What the sender owes each block, and the order in which it pays.
//!
//! Any fresh symbol serves every receiver that needs one, so a block is owed the largest need that
//! anyone has reported, and no more. A *pass* goes through the blocks in file order, so that
//! receivers decode and hash as fast as they receive. Small debts that arise behind it are *top-ups*,
//! which take turns with it. Neither can starve the other, and no block can hold up either.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::sent_counts::SentCounts;
use super::span::{BlockInSession, Span};
use crate::wire::Toi;

/// A need that has been worked out for one block.
#[derive(Clone, Copy)]
pub(super) struct Debt {
    /// The debt is paid when the count of the block's symbols has reached this.
    pub(super) target: u64,
    /// It lapses at this time, unless a report renews it.
    pub(super) expires: Duration,
    /// The receiver with the largest need, which alone may cancel it.
    pub(super) creditor: u64,
    /// The block has this many source symbols.
    pub(super) k: u32,
}

struct Account {
    debt: Debt,
    is_queued: bool,
}

/// A block whose turn it is.
#[derive(Clone, Copy)]
struct Turn {
    block: BlockInSession,
    /// The turn ends at this count, however the debt grows meanwhile.
    limit: u64,
}

#[derive(Default)]
pub(super) struct Debts {
    accounts: BTreeMap<BlockInSession, Account>,
    /// The block that the pass has come to.
    pass: Option<Turn>,
    top_up: Option<Turn>,
    waiting_top_ups: VecDeque<BlockInSession>,
    /// Whether a top-up had the last span.
    has_topped_up: bool,
}

impl Debts {
    pub(super) fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    /// Takes one receiver's need for a block. With `is_small`, it is worth going out of order for.
    pub(super) fn claim(
        &mut self,
        now: Duration,
        block: BlockInSession,
        debt: Debt,
        is_small: bool,
    ) {
        let account = self.accounts.entry(block).or_insert(Account { debt, is_queued: false });
        let known = account.debt;
        if debt.target >= known.target || now >= known.expires {
            account.debt = debt;
        }
        if is_small && !account.is_queued {
            account.is_queued = true;
            self.waiting_top_ups.push_back(block);
        }
    }

    /// Cancels what is owed to a receiver, whose new claim supersedes its last. Returns how many
    /// accounts that took looking at.
    pub(super) fn cancel(&mut self, creditor: u64) -> usize {
        for account in
            self.accounts.values_mut().filter(|account| account.debt.creditor == creditor)
        {
            account.debt.target = 0;
        }
        self.accounts.len()
    }

    /// Whether the pass has come as far as this block.
    pub(super) fn has_passed(&self, block: BlockInSession) -> bool {
        self.pass.is_some_and(|turn| block < turn.block)
    }

    pub(super) fn remove_object(&mut self, toi: Toi) {
        self.accounts.retain(|block, _| block.toi != toi);
        self.waiting_top_ups.retain(|block| block.toi != toi);
    }

    /// Chooses the next symbols that are owed, and counts them as sent.
    pub(super) fn next_span(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        if !std::mem::take(&mut self.has_topped_up)
            && let Some(span) = self.next_top_up(now, counts, max_bytes)
        {
            self.has_topped_up = true;
            return Some(span);
        }
        // The pass comes round to the top-ups too, so when it finds nothing, nothing is owed.
        self.next_of_pass(now, counts, max_bytes)
    }

    fn next_top_up(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        loop {
            if let Some(span) = self.top_up.and_then(|turn| self.pay(now, turn, counts, max_bytes))
            {
                return Some(span);
            }
            self.top_up = None;
            let block = self.waiting_top_ups.pop_front()?;
            if let Some(account) = self.accounts.get_mut(&block) {
                account.is_queued = false;
                self.top_up = Some(turn(block, account.debt, counts));
            }
        }
    }

    fn next_of_pass(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        loop {
            if let Some(span) = self.pass.and_then(|turn| self.pay(now, turn, counts, max_bytes)) {
                return Some(span);
            }
            let after = self.pass.map_or(Bound::Unbounded, |turn| Bound::Excluded(turn.block));
            let next = self.accounts.range((after, Bound::Unbounded)).next();
            let (&block, account) = next.or_else(|| self.accounts.first_key_value())?;
            self.pass = Some(turn(block, account.debt, counts));
        }
    }

    /// Returns the next span of a turn. An account that is paid or has lapsed is closed.
    fn pay(
        &mut self,
        now: Duration,
        turn: Turn,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        let debt = self.accounts.get(&turn.block)?.debt;
        let is_owed = counts.sent(turn.block).is_some_and(|sent| sent < debt.target);
        if !is_owed || now >= debt.expires {
            self.accounts.remove(&turn.block);
            return None;
        }
        counts.take(turn.block, debt.target.min(turn.limit), max_bytes)
    }
}

/// A turn is long enough for a whole block through 50% loss.
fn turn(block: BlockInSession, debt: Debt, counts: &SentCounts) -> Turn {
    Turn { block, limit: counts.sent(block).unwrap_or(0) + 2 * u64::from(debt.k) }
}
