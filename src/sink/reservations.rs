//! The names that no newer version may take yet, because their files are owed a command.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::base::digest::Tag;
use crate::base::lock;
use crate::wire::Name;

/// This bounds the memory. While more files than this are owed a command, all names are reserved.
const MAX_NAMES: usize = 400_000;

#[derive(Default)]
pub(crate) struct Reservations {
    /// The number of the last receipt that has each name, by the [key](Name::key) of that.
    receipts: HashMap<Tag, u64>,
    /// The last receipt that has names for which there was no room.
    overflow: Option<u64>,
    /// The commands of all receipts before this one have ended.
    first_unfinished: u64,
    /// How many names were left when those of finished receipts were last removed.
    pruned_length: usize,
}

impl Reservations {
    pub(crate) fn add(&mut self, name: Tag, receipt: u64) {
        if self.receipts.len() < MAX_NAMES {
            let last = self.receipts.entry(name).or_default();
            *last = receipt.max(*last);
        } else {
            self.overflow = self.overflow.max(Some(receipt));
        }
    }

    fn contains(&self, name: Tag) -> bool {
        let receipt = self.receipts.get(&name).copied().max(self.overflow);
        receipt.is_some_and(|receipt| receipt >= self.first_unfinished)
    }

    pub(crate) fn first_unfinished(&self) -> u64 {
        self.first_unfinished
    }

    /// The command for this name in this receipt has ended.
    pub(crate) fn release(&mut self, name: Tag, receipt: u64) {
        if self.receipts.get(&name) == Some(&receipt) {
            self.receipts.remove(&name);
        }
    }

    /// The commands of all receipts before this one have ended, or will never run.
    pub(crate) fn release_before(&mut self, receipt: u64) {
        self.first_unfinished = receipt;
        // Pruning only when the map has doubled keeps its cost for each file constant.
        if self.receipts.len() > 2 * self.pruned_length {
            self.receipts.retain(|_, &mut last| last >= receipt);
            self.pruned_length = self.receipts.len().min(MAX_NAMES / 4);
        }
    }
}

/// A command that a newer version of its file waits for.
pub(crate) struct AwaitedCommand {
    reservations: Arc<Mutex<Reservations>>,
    name: Tag,
}

impl AwaitedCommand {
    /// Returns nothing if the name is free.
    pub(crate) fn of(reservations: &Arc<Mutex<Reservations>>, name: &Name) -> Option<Self> {
        let command = Self { reservations: reservations.clone(), name: name.key() };
        (!command.has_ended()).then_some(command)
    }

    pub(crate) fn has_ended(&self) -> bool {
        !lock(&self.reservations).contains(self.name)
    }
}
