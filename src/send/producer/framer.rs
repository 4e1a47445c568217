//! The last step for every packet: its sequence number and its seal.

use crate::auth::Sealer;
use crate::net::Batch;
use crate::wire::packet::set_sequence;

pub(super) struct Framer {
    /// The number of the last packet. Only a session that is steered by reports numbers them.
    sequence: Option<u32>,
    sealer: Option<Sealer>,
}

impl Framer {
    pub(super) fn new(sequence: Option<u32>, sealer: Option<Sealer>) -> Self {
        Self { sequence, sealer }
    }

    /// Adds the packet that `write` appends to the batch.
    pub(super) fn push(&mut self, batch: &mut Batch, write: impl FnOnce(&mut Vec<u8>)) {
        self.sequence = self.sequence.map(|last| last.wrapping_add(1));
        let write_numbered = |out: &mut Vec<u8>| {
            let start = out.len();
            write(out);
            if let Some(sequence) = self.sequence {
                set_sequence(&mut out[start..], sequence);
            }
        };
        match &mut self.sealer {
            Some(sealer) => batch.push(|out| sealer.seal(out, write_numbered)),
            None => batch.push(write_numbered),
        }
    }
}
