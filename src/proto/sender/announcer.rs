//! What the user is told of the offer as a whole: its size, its time, and that only repair is left.

use std::time::Duration;

use super::offer::{Offer, Totals};
use super::outbox::Outbox;
use super::settings::{Policy, RateChoice, RunKind, Settings};
use crate::base::units::Rate;
use crate::base::{Role, text};
use crate::event::SendEvent;
use crate::wire::packet::DATA_HEADER;

/// `--rate auto` is suggested if the default rate would take this long, and the interface is this
/// many times as fast.
const HINT_TIME: Duration = Duration::from_secs(10);
const HINT_SPEEDUP: u64 = 4;

#[derive(Default)]
pub(super) struct Announcer {
    /// Whether the user has been told the size of the offer as it is now.
    is_announced: bool,
    has_hinted: bool,
}

impl Announcer {
    pub(super) fn note_growth(&mut self) {
        self.is_announced = false;
    }

    /// Says what is on offer once that is whole, and how long a receiver that joins at the worst moment
    /// needs for it: one cycle of the FDT to hear of every object, and then the time of their symbols.
    pub(super) fn announce_offer(
        &mut self,
        offer: &Offer,
        rate: Rate,
        settings: &Settings,
        outbox: &mut Outbox,
    ) {
        if !offer.fdt().is_whole() || std::mem::replace(&mut self.is_announced, true) {
            return;
        }
        if offer.is_empty() || settings.policy.is_stream() {
            return;
        }
        let Totals { entries, bytes, symbols, .. } = offer.totals();
        let symbol_size = usize::from(settings.profile().symbol_size);
        let packet_bytes = (settings.packet_overhead + DATA_HEADER + symbol_size) as u64;
        let symbols_time = rate.time(symbols * packet_bytes);
        let time = symbols_time + offer.fdt().cycle_time(rate);
        outbox.emit(SendEvent::Ready { entries, bytes, time });
        if !self.has_hinted
            && let Some(message) = auto_rate_hint(symbols_time, rate, settings)
        {
            self.has_hinted = true;
            outbox.emit(SendEvent::Hint { message });
        }
    }
}

/// Says that all has been sent once, where only repair follows.
pub(super) fn announce_repair(offer: &Offer, policy: &Policy, outbox: &mut Outbox) {
    // A delta is all sent only with its repair, and `--repair-only` has sent nothing else.
    let is_plain =
        policy.kind == RunKind::Files { is_update: false } && !policy.coding.is_repair_only;
    if is_plain
        && !policy.is_on_demand
        && !policy.listens
        && policy.repair.is_any()
        && policy.role == Role::Command
        && !offer.is_empty()
    {
        outbox.emit(SendEvent::RepairOnly { endless: policy.is_endless() });
    }
}

/// Returns what `--rate auto` would do for an offer that takes `time` at the default rate, if that is worth saying.
fn auto_rate_hint(time: Duration, rate: Rate, settings: &Settings) -> Option<String> {
    let policy = &settings.policy;
    if time < HINT_TIME || policy.rate != RateChoice::Default || policy.coding.is_compat() {
        return None;
    }
    let rate = rate.nominal();
    let speed = settings.link_speed.filter(|&speed| speed >= HINT_SPEEDUP * rate)?;
    let best = text::duration(time.mul_f64(rate as f64 / speed as f64));
    Some(format!(
        "the interface carries {}; with --rate auto this would go as fast as the slowest receiver takes it, in {best} at best",
        text::rate(speed)
    ))
}
