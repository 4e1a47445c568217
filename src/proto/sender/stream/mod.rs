//! Flow control for a stream. Its [`buffer`] moves on at the link's pace, or at that of the slowest
//! of the [`acking_nodes`], and the source gets credit for as much as has made way.

mod acking_nodes;
mod buffer;

use std::time::Duration;

use acking_nodes::{AckingNodes, Window};
use buffer::StreamBuffer;

use super::change::{Item, ItemId, SourceRequest};
use super::channel::Channels;
use super::offer::Offer;
use super::outbox::Outbox;
use super::receivers::{OfferState, ReceiverSet};
use super::settings::Until;
use super::stream_limits::StreamLimits;
use crate::base::text;
use crate::event::SendEvent;

/// Moving on means looking at every receiver, so it is done only this often.
const INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct Stream {
    buffer: StreamBuffer,
    /// A one-way stream waits for nobody.
    acking_nodes: Option<AckingNodes>,
    next_move: Duration,
}

impl Stream {
    pub(super) fn new(limits: StreamLimits, until: Until, outbox: &mut Outbox) -> Self {
        if let Some(expected) = until.expected {
            let receivers = text::count(expected.into(), "receiver");
            let message = format!(
                "waiting for {receivers} before the stream starts; if none is listed soon, check that their UDP replies reach this host"
            );
            outbox.emit(SendEvent::Notice { message });
        }
        let acking_nodes = until.patience.map(AckingNodes::new);
        Self { buffer: StreamBuffer::new(limits), acking_nodes, next_move: Duration::ZERO }
    }

    pub(super) fn add(&mut self, item: &Item) {
        self.buffer.add(item);
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = ItemId> {
        self.buffer.items()
    }

    pub(super) fn offered_bytes(&self) -> u64 {
        self.buffer.end()
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.acking_nodes.as_ref().is_some_and(AckingNodes::have_all_confirmed)
    }

    /// Whether no receiver that is waited for has anything left to get.
    pub(super) fn is_over(&self) -> bool {
        self.acking_nodes.as_ref().is_some_and(AckingNodes::are_done)
    }

    pub(super) fn deadline(&self) -> Duration {
        self.next_move
    }

    /// Withdraws the segments that are done with, and gives the source credit for them.
    pub(super) fn handle_timeout(
        &mut self,
        now: Duration,
        state: OfferState,
        offer: &mut Offer,
        channels: &Channels,
        receivers: &mut ReceiverSet,
        outbox: &mut Outbox,
    ) {
        if now < self.next_move {
            return;
        }
        self.next_move = now + INTERVAL;
        let expired = if let Some(nodes) = &mut self.acking_nodes {
            let window =
                Window { bytes: self.buffer.start()..self.buffer.end(), is_last: state.is_whole };
            if !nodes.has_started() && receivers.are_ready_for_stream(now, state) {
                nodes.start();
            }
            for id in nodes.update(now, receivers.stream_positions(now, state), &window) {
                receivers.drop_from_stream(id, outbox);
            }
            receivers.set_quorum(nodes.len());
            let Some(position) = nodes.position() else { return };
            self.buffer.expire_passed(position)
        } else {
            let is_exhausted = |&toi| {
                channels.of_groups().all(|(_, channel)| channel.schedule().is_exhausted(toi))
            };
            let is_sent = |item| offer.tois(item).iter().all(is_exhausted);
            for item in self.buffer.mark_sent(now, is_sent) {
                offer.release_bytes(item);
            }
            self.buffer.expire_sent(now)
        };
        // A withdrawal is a change of the offer, after which an ended stream would not be whole.
        if !state.is_whole {
            for item in expired {
                offer.withdraw(item);
            }
        }
        let credit = self.buffer.take_credit();
        if credit > 0 {
            outbox.request(SourceRequest::Credit(credit));
        }
    }
}
