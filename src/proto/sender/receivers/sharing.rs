//! Sharing a total rate among channels with max-min fairness: one that wants less than its share
//! gets that, and the others share what it leaves.

/// What one channel could use, and for how many receivers.
pub(super) struct Demand<'a> {
    pub(super) bits_per_second: &'a mut u64,
    pub(super) receivers: u64,
}

/// Lowers the demands so that their sum is within `total`.
pub(super) fn share(total: u64, mut demands: Vec<Demand<'_>>) {
    demands.sort_unstable_by_key(|demand| *demand.bits_per_second / demand.receivers);
    let mut rate_left = total;
    let mut receivers_left: u64 = demands.iter().map(|demand| demand.receivers).sum();
    for Demand { bits_per_second, receivers } in demands {
        *bits_per_second = (*bits_per_second).min(rate_left / receivers_left * receivers);
        rate_left -= *bits_per_second;
        receivers_left -= receivers;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_slow_channel_leaves_goes_to_the_others_by_their_receivers() {
        let mut rates = [1000, 10, 1000];
        let demands = rates
            .iter_mut()
            .zip([1, 1, 8])
            .map(|(bits_per_second, receivers)| Demand { bits_per_second, receivers });
        share(100, demands.collect());
        assert_eq!(rates, [10, 10, 80]);
    }
}
