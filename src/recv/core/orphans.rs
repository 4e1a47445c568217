//! Packets that cannot be placed yet, most often because their FDT has not been heard.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;

use super::limits::{ORPHAN_BYTES, ORPHAN_TIME};
use super::session::Route;

/// What a packet and a group cost beyond the packet's bytes.
const PACKET_OVERHEAD: usize = 96;
const GROUP_OVERHEAD: usize = 512;

#[derive(Default)]
pub(super) struct Orphans {
    groups: HashMap<Route, Group>,
    /// The groups, oldest first.
    order: BTreeMap<u64, Route>,
    serial: u64,
    bytes: usize,
}

struct Group {
    serial: u64,
    since: Duration,
    bytes: usize,
    datagrams: Vec<Bytes>,
}

impl Orphans {
    /// When there is no room the oldest object's packets go, unless this packet is one of them.
    pub(super) fn keep(&mut self, route: Route, datagram: &[u8], now: Duration) {
        while self.bytes > ORPHAN_BYTES {
            match self.order.first_key_value() {
                Some((_, &oldest)) if oldest != route => drop(self.take(oldest)),
                _ => return,
            }
        }
        let group = self.groups.entry(route).or_insert_with(|| {
            self.serial += 1;
            self.order.insert(self.serial, route);
            self.bytes += GROUP_OVERHEAD;
            Group { serial: self.serial, since: now, bytes: GROUP_OVERHEAD, datagrams: Vec::new() }
        });
        // A copy, since the datagram shares its memory with many others.
        group.datagrams.push(Bytes::copy_from_slice(datagram));
        group.bytes += datagram.len() + PACKET_OVERHEAD;
        self.bytes += datagram.len() + PACKET_OVERHEAD;
    }

    pub(super) fn has(&self, route: Route) -> bool {
        self.groups.contains_key(&route)
    }

    pub(super) fn routes(&self) -> impl Iterator<Item = Route> {
        self.order.values().copied()
    }

    pub(super) fn take(&mut self, route: Route) -> Vec<Bytes> {
        let Some(group) = self.groups.remove(&route) else { return Vec::new() };
        self.order.remove(&group.serial);
        self.bytes -= group.bytes;
        group.datagrams
    }

    pub(super) fn expire(&mut self, now: Duration) {
        while let Some((_, &oldest)) = self.order.first_key_value()
            && self.groups[&oldest].since + ORPHAN_TIME < now
        {
            self.take(oldest);
        }
    }
}
