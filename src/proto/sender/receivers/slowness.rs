//! Whether a receiver is too slow for the group.
//!
//! A limit can dip below `--min-rate` for a moment, in a trial or after a hiccup of the host. So what
//! counts is how much time it would have cost the group to follow that limit.

use std::time::Duration;

use crate::proto::sender::congestion::{Controller, Path};

/// A receiver leaves once it would have cost the group this much time without a break.
const MAX_LOST_TIME: Duration = Duration::from_millis(250);
/// One report stands for at most this much time, so that no single one decides.
const MAX_STEP: Duration = Duration::from_millis(100);
/// The group does not go below its least rate, so no trial can tell a policer from random loss there.
/// A receiver that loses more than this is judged by what reaches it.
const HEAVY_LOSS: f64 = 0.4;

#[derive(Default)]
pub(super) struct Slowness {
    lost_time: Duration,
    last_update: Option<Duration>,
}

impl Slowness {
    pub(super) fn is_too_slow(&self) -> bool {
        self.lost_time >= MAX_LOST_TIME
    }

    pub(super) fn update(
        &mut self,
        now: Duration,
        controller: &Controller,
        path: &Path,
        min_rate: u64,
    ) {
        let last_update = self.last_update.replace(now).unwrap_or(now);
        let step = now.saturating_sub(last_update).min(MAX_STEP);
        let mut rate = min_rate as f64;
        if controller.is_binding() {
            rate = rate.min(controller.limit());
        }
        if path.loss() > HEAVY_LOSS {
            rate = rate.min(path.delivery_rate() as f64);
        }
        let shortfall = 1.0 - rate / min_rate as f64;
        if shortfall > 0.0 {
            self.lost_time += step.mul_f64(shortfall);
        } else if !self.is_too_slow() {
            self.lost_time = Duration::ZERO;
        }
    }
}
