//! Which reports are of one receiver, and which receivers stand for the hosts that are expected.
//!
//! | Reports with | Are of |
//! |---|---|
//! | one run, from whatever address | one receiver |
//! | a new run, and the same number and address | the same receiver, restarted |
//! | another run, and the same number at another address | a clone, which is another receiver |
//!
//! Clones behind one NAT look like a restart at first. They are told apart when the run that seemed
//! to be over reports a packet that was sent after the other run had begun.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::receiver::{Heard, OfferState, ReceiverId, RemoteReceiver};
use crate::proto::sender::hosts::HostList;
use crate::proto::sender::schedule::RepairRequest;
use crate::wire::report::{Reason, RunId};

/// This many receivers are remembered beyond those that are expected.
const MAX_EXTRA_RECEIVERS: usize = 10_000;
/// A run that seems to be over is remembered for this long, in case it is a clone's.
const REPLACED_RUN_TIME: Duration = Duration::from_secs(30);

pub(super) struct Registry {
    slots: BTreeMap<ReceiverId, Slot>,
    list: Option<Arc<HostList>>,
    capacity: usize,
    next_serial: u64,
}

struct Slot {
    receiver: RemoteReceiver,
    /// The list may have the receiver by its name, by its address, or by both.
    entry_by_name: Option<usize>,
    entry_by_address: Option<usize>,
    /// Another run has taken its place, at this time by the clock of departures.
    replaced_at: Option<Duration>,
}

/// One of the hosts that count: an entry of the list, or without a list any receiver.
pub(super) struct Host<'a> {
    pub(super) entry: Option<&'a str>,
    /// A listed host has none until it is heard.
    pub(super) receiver: Option<&'a RemoteReceiver>,
}

impl Slot {
    fn entries(&self) -> impl Iterator<Item = usize> {
        self.entry_by_name.into_iter().chain(self.entry_by_address)
    }
}

fn capacity_for(expected: Option<u32>) -> usize {
    expected.unwrap_or(0) as usize + MAX_EXTRA_RECEIVERS
}

impl Registry {
    pub(super) fn new(list: Option<Arc<HostList>>, expected: Option<u32>) -> Self {
        let capacity = capacity_for(expected);
        Self { slots: BTreeMap::new(), list, capacity, next_serial: 0 }
    }

    pub(super) fn set_list(&mut self, list: Option<Arc<HostList>>, expected: Option<u32>) {
        self.capacity = capacity_for(expected);
        if list != self.list {
            for slot in self.slots.values_mut() {
                slot.entry_by_name =
                    list.as_ref().and_then(|list| list.find_name(slot.receiver.name()));
                slot.entry_by_address =
                    list.as_ref().and_then(|list| list.find_address(slot.receiver.address()));
            }
            self.list = list;
        }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn has_list(&self) -> bool {
        self.list.is_some()
    }

    /// Returns whether the receiver is known from now on.
    pub(super) fn admit(&mut self, id: ReceiverId, heard: &Heard, is_local: bool) -> bool {
        if self.slots.contains_key(&id) {
            return true;
        }
        if self.slots.len() >= self.capacity {
            return false;
        }
        self.next_serial += 1;
        let mut receiver = RemoteReceiver::new(id, self.next_serial, heard, is_local);
        let mut replaced_at = None;
        let packet = heard.departure.unwrap_or_default();
        let others = self.runs_beside(id, heard).filter(|slot| slot.replaced_at.is_none());
        if let Some(other) = others.min_by_key(|slot| slot.receiver.last_heard()) {
            // A report that is older than the other run's may be a copy from a run before that.
            if heard.report.detail.is_some()
                && packet.order() < other.receiver.last_packet().order()
            {
                replaced_at = Some(heard.link_time);
            } else {
                other.replaced_at = Some(heard.link_time);
                receiver.inherit(other.receiver.confirmation());
            }
        }
        self.slots.insert(
            id,
            Slot { receiver, entry_by_name: None, entry_by_address: None, replaced_at },
        );
        true
    }

    /// The other runs with the same number at the same address.
    fn runs_beside(&mut self, id: ReceiverId, heard: &Heard) -> impl Iterator<Item = &mut Slot> {
        let same_number =
            ReceiverId { run: RunId(0), ..id }..=ReceiverId { run: RunId(u64::MAX), ..id };
        let slots = self.slots.range_mut(same_number).map(|(_, slot)| slot);
        slots.filter(move |slot| {
            slot.receiver.id() != id && slot.receiver.address() == heard.address
        })
    }

    /// Takes a report that is not outdated, of a receiver that has been admitted, and returns what it asks for.
    pub(super) fn handle_report(
        &mut self,
        id: ReceiverId,
        heard: Heard,
        offer: OfferState,
    ) -> Option<RepairRequest> {
        let slot = self.slots.get_mut(&id)?;
        let sent_at = heard.departure.unwrap_or_default().time;
        if slot.replaced_at.take_if(|replaced_at| sent_at > *replaced_at).is_some() {
            self.runs_beside(id, &heard).for_each(|other| other.receiver.disinherit());
        }
        let slot = self.slots.get_mut(&id)?;
        let request = slot.receiver.handle_report(heard, offer);
        if let Some(list) = &self.list {
            slot.entry_by_name = list.find_name(slot.receiver.name());
            slot.entry_by_address =
                slot.entry_by_address.or(list.find_address(slot.receiver.address()));
        }
        request
    }

    pub(super) fn forget_the_absent(&mut self, now: Duration, offer: OfferState) {
        let is_full = self.slots.len() >= self.capacity;
        self.slots.retain(|_, slot| match slot.replaced_at {
            Some(_) => now < slot.receiver.last_heard() + REPLACED_RUN_TIME,
            None => !is_full || slot.receiver.is_present(now) || slot.receiver.has_all(offer),
        });
    }

    pub(super) fn get(&self, id: ReceiverId) -> Option<&RemoteReceiver> {
        self.slots.get(&id).map(|slot| &slot.receiver)
    }

    pub(super) fn get_mut(&mut self, id: ReceiverId) -> Option<&mut RemoteReceiver> {
        self.slots.get_mut(&id).map(|slot| &mut slot.receiver)
    }

    fn current(&self) -> impl Iterator<Item = &Slot> + Clone {
        self.slots.values().filter(|slot| slot.replaced_at.is_none())
    }

    /// Every receiver, listed or not.
    pub(super) fn all(&self) -> impl Iterator<Item = &RemoteReceiver> + Clone {
        self.current().map(|slot| &slot.receiver)
    }

    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut RemoteReceiver> {
        self.slots.values_mut().map(|slot| &mut slot.receiver)
    }

    /// The receivers on listed hosts, or all if there is no list.
    pub(super) fn counted(&self) -> impl Iterator<Item = &RemoteReceiver> + Clone {
        self.all().filter(|receiver| self.counts(receiver.id()))
    }

    pub(super) fn counts(&self, id: ReceiverId) -> bool {
        self.list.is_none()
            || self.slots.get(&id).is_some_and(|slot| slot.entries().next().is_some())
    }

    /// The hosts in the order of the list.
    pub(super) fn hosts(&self, now: Duration, offer: OfferState) -> Vec<Host<'_>> {
        let Some(list) = &self.list else {
            return self
                .all()
                .map(|receiver| Host { entry: None, receiver: Some(receiver) })
                .collect();
        };
        // Of several receivers on one host, one that is there and lacks something speaks for it. One
        // that listens for another file says the least.
        let rank = |receiver: &RemoteReceiver| {
            let is_concerned = receiver.reason() != Some(Reason::OtherFile);
            let is_lacking = receiver.is_present(now) && !receiver.has_all(offer);
            (
                is_concerned,
                is_lacking,
                !receiver.has_failed(offer) && is_lacking,
                receiver.has_all(offer),
                receiver.last_heard(),
            )
        };
        let mut hosts: Vec<Host<'_>> = list
            .entries()
            .iter()
            .map(|entry| Host { entry: Some(entry), receiver: None })
            .collect();
        for slot in self.current() {
            for index in slot.entries() {
                let chosen = &mut hosts[index].receiver;
                if chosen.is_none_or(|other| rank(&slot.receiver) > rank(other)) {
                    *chosen = Some(&slot.receiver);
                }
            }
        }
        hosts
    }
}
