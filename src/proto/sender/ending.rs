//! How a run comes to its end, and whether it has then done what it was asked to.
//!
//! ```text
//! Sending ◀──▶ Flushing ──▶ Closing
//!    └───────▶ Abandoning ─────▲
//! ```
//!
//! A run that is concluded goes to `Closing` from any phase.

use std::time::Duration;

use super::channel::{Channel, Channels};
use super::destination::{ChannelId, ChannelKind};
use super::offer::Offer;
use super::receivers::{OfferState, ReceiverSet};
use super::send_queue::SendQueues;
use super::settings::{Policy, Settings};
use crate::base::units::Rate;

/// A delta leaves long before receivers have read, copied and hashed their basis files. One with a
/// slow disk does all that at this rate.
const SLOW_UPDATE: Rate = Rate::Bits(160_000_000);

/// What has brought a run to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// There was no more to send, or no link left to wait for.
    RanOut,
    /// Every host that was waited for has succeeded, has failed or has been given up.
    Settled,
    TimeUp,
    Stopped,
}

/// How a run has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Conclusion {
    /// Whether it has done all that the policy asks for, but for the files that were left out.
    pub(crate) is_complete: bool,
    pub(crate) omitted: u64,
}

#[derive(Default)]
pub(super) struct Ending {
    phase: Phase,
    /// Once no host is waited for, this says whether all that were expected have everything.
    verdict: Option<bool>,
}

/// How near the session is to its end.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Sending,
    /// All is sent, and the FDT goes on while reports come in.
    Flushing {
        until: Duration,
    },
    /// Nothing could be sent, and the FDT says so a few times before the session is closed.
    Abandoning,
    Closing,
}

impl Ending {
    /// Whether the session has been closed or abandoned.
    pub(super) fn has_begun(&self) -> bool {
        matches!(self.phase, Phase::Abandoning | Phase::Closing)
    }

    pub(super) fn is_closing(&self) -> bool {
        self.phase == Phase::Closing
    }

    pub(super) fn has_verdict(&self) -> bool {
        self.verdict.is_some()
    }

    /// Notes that no host is waited for any more. The first verdict stays.
    pub(super) fn give_verdict(&mut self, is_confirmed: bool) {
        self.verdict.get_or_insert(is_confirmed);
    }

    /// Goes back to sending if more is to come.
    pub(super) fn follow_offer(&mut self, offer: &Offer) {
        if matches!(self.phase, Phase::Flushing { .. }) && !offer.fdt().is_whole() {
            self.phase = Phase::Sending;
        }
    }

    /// When a channel has nothing to send, enters the next phase if its time has come. Returns whether it has.
    pub(super) fn advance(
        &mut self,
        now: Duration,
        id: ChannelId,
        channels: &mut Channels,
        offer: &Offer,
        receivers: &ReceiverSet,
        policy: &Policy,
    ) -> bool {
        let Some(channel) = channels.get(id).filter(|channel| !channel.kind().is_dialled()) else {
            return false;
        };
        let is_final = channel.fdt().is_final(offer.fdt());
        match self.phase {
            Phase::Sending
                if policy.ends_with_repair()
                    && is_final
                    && !channel.schedule().has_unreadable() =>
            {
                let updating_time = SLOW_UPDATE.time(channel.schedule().bytes_with_basis());
                start_final_repeats(channels, offer);
                let wait = receivers.time_for_confirmations().map(|time| time + updating_time);
                self.phase = Phase::Flushing { until: now + wait.unwrap_or_default() };
            }
            Phase::Flushing { until }
                if now >= until && is_final && !receivers.is_any_finishing() =>
            {
                self.close(channels)
            }
            Phase::Abandoning if !channel.fdt().has_early_repeats() => self.close(channels),
            _ => return false,
        }
        true
    }

    /// Ends a session that has nothing to send. If files were left out, receivers are told first.
    pub(super) fn abandon(
        &mut self,
        channels: &mut Channels,
        offer: &mut Offer,
        settings: &Settings,
    ) {
        if !offer.fdt().has_only_omissions() || settings.channels.is_empty() {
            self.close(channels);
        } else if !self.has_begun() {
            offer.fdt_mut().set_whole(true);
            start_final_repeats(channels, offer);
            self.phase = Phase::Abandoning;
        }
    }

    /// Has the close packets follow what is queued.
    pub(super) fn close(&mut self, channels: &mut Channels) {
        self.phase = Phase::Closing;
        channels.for_each(Channel::close);
    }

    /// Has the close packets take the place of what is queued.
    pub(super) fn close_now(&mut self, channels: &mut Channels, queues: &mut SendQueues) {
        self.phase = Phase::Closing;
        for (id, channel) in channels.iter_mut() {
            if let Some(queue) = queues.get_mut(id) {
                channel.close_now(queue);
            }
        }
    }

    /// Whether a run that ends now has done all that the policy asks for.
    pub(super) fn is_complete(
        &self,
        cause: Cause,
        is_confirmed: bool,
        channels: &Channels,
        offer: OfferState,
        receivers: &ReceiverSet,
        policy: &Policy,
    ) -> bool {
        // A host with a channel of its own is not sent what it has.
        let is_needless = |id, channel: &Channel| {
            channel.kind() != ChannelKind::Group && receivers.are_done_on(id, offer)
        };
        let needed_channels = || {
            channels
                .of_groups()
                .filter(|&(id, channel)| !is_needless(id, channel))
                .map(|(_, channel)| channel)
        };
        let has_sent_once = needed_channels().all(Channel::has_sent_once);
        let has_nothing_left = needed_channels().all(Channel::has_nothing_left);
        let has_sent_repair = has_nothing_left && self.is_closing();
        match cause {
            Cause::Settled => self.verdict == Some(true),
            _ if policy.is_hot_folder() => has_sent_once || has_nothing_left || is_confirmed,
            _ if policy.until.expected.is_some() => is_confirmed,
            Cause::Stopped if policy.ends_with_repair() => has_sent_repair,
            Cause::RanOut => has_sent_once && has_sent_repair,
            Cause::Stopped | Cause::TimeUp => has_sent_once,
        }
    }
}

fn start_final_repeats(channels: &mut Channels, offer: &Offer) {
    channels.for_each(|channel| channel.fdt_mut().start_final_repeats(offer.fdt()));
}
