//! Packets that cannot be used yet, because their FDT has not been heard or their download is not
//! open.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;

use crate::proto::receiver::ids::{ObjectId, SessionId};
use crate::proto::receiver::limits::{EARLY_PACKET_BYTES, EARLY_PACKET_TIME};
use crate::wire::Toi;

/// A packet takes this much memory beyond its own bytes, and so does each object that has any.
const PACKET_OVERHEAD: usize = 96;
const OBJECT_OVERHEAD: usize = 512;

#[derive(Default)]
pub(crate) struct EarlyPackets {
    queues: HashMap<ObjectId, Queue>,
    /// The objects by the serial numbers of their queues, and so oldest first.
    by_age: BTreeMap<u64, ObjectId>,
    next_serial: u64,
    bytes: usize,
}

/// One object's packets.
struct Queue {
    serial: u64,
    since: Duration,
    bytes: usize,
    datagrams: Vec<Bytes>,
}

impl EarlyPackets {
    /// When there is no room the oldest object's packets go, unless this packet is one of them.
    pub(crate) fn keep(&mut self, now: Duration, object: ObjectId, datagram: &[u8]) {
        while self.bytes > EARLY_PACKET_BYTES {
            match self.oldest() {
                Some(oldest) if oldest != object => self.discard(oldest),
                _ => return,
            }
        }
        let queue = self.queues.entry(object).or_insert_with(|| {
            let serial = self.next_serial;
            self.next_serial += 1;
            self.by_age.insert(serial, object);
            self.bytes += OBJECT_OVERHEAD;
            Queue { serial, since: now, bytes: OBJECT_OVERHEAD, datagrams: Vec::new() }
        });
        // The datagram is copied, since it shares its memory with many others.
        queue.datagrams.push(Bytes::copy_from_slice(datagram));
        queue.bytes += datagram.len() + PACKET_OVERHEAD;
        self.bytes += datagram.len() + PACKET_OVERHEAD;
    }

    pub(crate) fn take(&mut self, object: ObjectId) -> Vec<Bytes> {
        let Some(queue) = self.queues.remove(&object) else { return Vec::new() };
        self.by_age.remove(&queue.serial);
        self.bytes -= queue.bytes;
        queue.datagrams
    }

    fn discard(&mut self, object: ObjectId) {
        self.take(object);
    }

    pub(crate) fn discard_session(&mut self, session: SessionId) {
        let tois: Vec<Toi> = self.tois(session).collect();
        for toi in tois {
            self.discard(ObjectId { session, toi });
        }
    }

    pub(crate) fn expire(&mut self, now: Duration) {
        while let Some(oldest) = self.oldest()
            && self.queues[&oldest].since + EARLY_PACKET_TIME < now
        {
            self.discard(oldest);
        }
    }

    /// The session's objects that have packets here.
    pub(crate) fn tois(&self, session: SessionId) -> impl Iterator<Item = Toi> {
        self.by_age
            .values()
            .filter(move |object| object.session == session)
            .map(|object| object.toi)
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    fn oldest(&self) -> Option<ObjectId> {
        self.by_age.values().next().copied()
    }
}
