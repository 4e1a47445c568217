//! A set of a record's numbers, which takes little memory as long as they are mostly consecutive.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// It has the last number of each range, by the first. No two ranges touch.
#[derive(Clone, Default)]
pub(crate) struct Numbers(BTreeMap<u64, u64>);

impl Numbers {
    pub(crate) fn insert(&mut self, numbers: RangeInclusive<u64>) {
        let (mut first, mut last) = numbers.into_inner();
        while let Some((&start, &end)) = self
            .0
            .range(..=last.saturating_add(1))
            .next_back()
            .filter(|(_, end)| end.saturating_add(1) >= first)
        {
            self.0.remove(&start);
            first = first.min(start);
            last = last.max(end);
        }
        self.0.insert(first, last);
    }

    pub(crate) fn contains(&self, number: u64) -> bool {
        self.0.range(..=number).next_back().is_some_and(|(_, &last)| number <= last)
    }

    pub(crate) fn ranges(&self) -> impl ExactSizeIterator<Item = RangeInclusive<u64>> {
        self.0.iter().map(|(&first, &last)| first..=last)
    }

    /// The parts of this range that are not in the set.
    pub(crate) fn lacking(&self, numbers: RangeInclusive<u64>) -> Vec<RangeInclusive<u64>> {
        let (mut next, end) = numbers.into_inner();
        let start = self.0.range(..=next).next_back().map_or(next, |(&first, _)| first);
        let mut lacking = Vec::new();
        for (&first, &last) in self.0.range(start..).take_while(|&(&first, _)| first <= end) {
            lacking.extend((next < first).then(|| next..=first - 1));
            next = next.max(last.saturating_add(1));
        }
        lacking.extend((next <= end).then_some(next..=end));
        lacking
    }
}

pub(crate) fn count(numbers: &RangeInclusive<u64>) -> u64 {
    numbers.end() - numbers.start() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut range = || {
            let first = rng.u64(..60);
            first..=first + rng.u64(..6)
        };
        for _ in 0..200 {
            let mut numbers = Numbers::default();
            let mut plain = std::collections::BTreeSet::new();
            for _ in 0..12 {
                let added = range();
                numbers.insert(added.clone());
                plain.extend(added);
                let asked = range();
                assert!(
                    numbers
                        .lacking(asked.clone())
                        .into_iter()
                        .flatten()
                        .eq(asked.filter(|number| !plain.contains(number)))
                );
                assert!(numbers.ranges().flatten().eq(plain.iter().copied()));
            }
        }
    }
}
