//! Moving a stream's [`Window`] along: at the link's pace, or at that of its [`Convoy`].

use std::sync::mpsc;
use std::time::Duration;

use super::audience::Audience;
use super::catalog::{Item, Wakeup};
use super::convoy::{Convoy, Stretch};
use super::feedback::OfferState;
use super::items::Items;
use super::options::Options;
use super::producer::Producer;
use super::window::Window;
use crate::base::digest::Digest;
use crate::base::text;

/// Moving on means looking at every receiver, so it is done only this often.
const INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct StreamFlow {
    window: Window,
    convoy: Option<Convoy>,
    reader: mpsc::Sender<Wakeup>,
    next_move: Duration,
}

impl StreamFlow {
    pub(super) fn new(options: &Options, reader: mpsc::Sender<Wakeup>) -> Self {
        if let Some(expected) = options.expect {
            let receivers = text::count(expected.get().into(), "receiver");
            tracing::info!(
                "waiting for {receivers} before the stream starts; if none is listed soon, check that their UDP replies reach this host"
            );
        }
        let wait = options.wait.map(|wait| wait.0);
        let convoy =
            options.expect.map(|expected| Convoy::new(expected.get(), wait, options.drop_after()));
        Self { window: Window::new(options), convoy, reader, next_move: Duration::ZERO }
    }

    pub(super) fn add(&mut self, item: &Item) {
        self.window.add(item);
    }

    /// Gives every segment on offer the length and the digest of the stream, which has ended.
    pub(super) fn set_digest(
        &self,
        size: u64,
        sha256: Digest,
        items: &Items,
        producer: &mut Producer,
    ) {
        for &toi in self.window.items().flat_map(|item| items.tois(item)) {
            producer.core_mut().set_digest(toi, size, sha256);
        }
    }

    pub(super) fn offered_bytes(&self) -> u64 {
        self.window.end()
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.convoy.as_ref().is_some_and(Convoy::has_arrived_in_full)
    }

    /// Withdraws the segments that are done with and lets the reader go on, if that is due. Returns
    /// how long it is until the next time.
    pub(super) fn advance(
        &mut self,
        now: Duration,
        offer: OfferState,
        audience: Option<&mut Audience>,
        items: &mut Items,
        producer: &mut Producer,
    ) -> Duration {
        if now < self.next_move {
            return self.next_move - now;
        }
        self.next_move = now + INTERVAL;
        let expired = if let (Some(convoy), Some(audience)) = (&mut self.convoy, audience) {
            let on_offer =
                Stretch { bytes: self.window.start()..self.window.end(), is_last: offer.is_whole };
            audience.update_convoy(now, convoy, &on_offer, offer);
            if convoy.has_arrived() {
                producer.core_mut().close();
            }
            let Some(position) = convoy.position() else { return INTERVAL };
            self.window.expire_passed(position)
        } else {
            self.window.expire_sent(now, |item| {
                items.tois(item).iter().all(|&toi| producer.core().has_sent_object(toi))
            })
        };
        // A withdrawal is a change of the offer, after which an ended stream would not be whole.
        if !offer.is_whole {
            for item in expired {
                items.withdraw(item, producer);
            }
        }
        let room = self.window.take_new_room();
        if room > 0 {
            // A reader that is gone has read all that there is.
            let _ = self.reader.send(Wakeup::Room(room));
        }
        INTERVAL
    }
}
