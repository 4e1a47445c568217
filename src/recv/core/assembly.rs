//! Putting one FDT instance together from its packets.

use std::collections::BTreeMap;
use std::io::Read;

use crate::fec::{ObjectDecoder, Oti, PayloadId};
use crate::wire::{Encoding, InstanceId, fdt};

/// A block is given up after this many symbols beyond K.
const SPARE: u32 = 24;
/// An instance is given up after this many rank failures.
const ATTEMPTS: u32 = 24;

/// It keeps the symbols as they came and decodes only when there are enough, so what a packet
/// costs is in proportion to its own size, not to the size that it claims.
pub(super) struct Assembly {
    pub(super) instance: InstanceId,
    pub(super) oti: Oti,
    symbols: BTreeMap<(u32, u32), Vec<u8>>,
    counts: BTreeMap<u32, u32>,
    /// The blocks that have K symbols.
    ready: u32,
    attempts: u32,
}

pub(super) enum Step {
    Waiting,
    /// The packet does not fit the OTI.
    Invalid,
    Abandoned,
    Complete(Vec<u8>),
}

impl Assembly {
    pub(super) fn new(instance: InstanceId, oti: Oti) -> Self {
        Self {
            instance,
            oti,
            symbols: BTreeMap::new(),
            counts: BTreeMap::new(),
            ready: 0,
            attempts: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        1024 + self.symbols.len() * (self.oti.symbol_size() + 128)
    }

    pub(super) fn add(&mut self, id: PayloadId, payload: &[u8]) -> Step {
        let Ok((block, symbols)) = self.oti.split_payload(id, payload) else {
            return Step::Invalid;
        };
        let known = self.symbols.len();
        for (esi, symbol) in symbols {
            match self.symbols.get(&(id.sbn, esi)) {
                Some(earlier) if earlier == symbol => continue,
                // The sender has reused the instance ID for another document.
                Some(_) => *self = Self::new(self.instance, self.oti),
                None => {}
            }
            let count = self.counts.entry(id.sbn).or_default();
            if *count < block.symbols + SPARE || esi < block.symbols {
                *count += 1;
                self.ready += u32::from(*count == block.symbols);
                self.symbols.insert((id.sbn, esi), symbol.to_vec());
            }
        }
        if self.ready < self.oti.blocks() || self.symbols.len() == known && known > 1 {
            return Step::Waiting;
        }
        self.attempts += 1;
        match self.decode() {
            Some(instance) => Step::Complete(instance),
            None if self.attempts < ATTEMPTS => Step::Waiting,
            None => Step::Abandoned,
        }
    }

    fn decode(&self) -> Option<Vec<u8>> {
        let mut decoder = ObjectDecoder::new(self.oti);
        for (&(sbn, esi), symbol) in &self.symbols {
            decoder.push(PayloadId { sbn, esi }, symbol).ok()?;
        }
        decoder.finish().ok()
    }
}

/// Whether an instance with this OTI is within our limits.
pub(super) fn is_modest(oti: &Oti) -> bool {
    oti.transfer_length() <= fdt::MAX_LENGTH as u64
        && oti.source_symbols() <= 65_536
        && oti.blocks() <= 1024
}

/// Removes the content encoding.
pub(super) fn expand(encoding: Encoding, bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    if encoding == Encoding::Identity {
        return Ok(bytes);
    }
    let mut plain = Vec::new();
    match encoding.decode(&bytes[..]).take(fdt::MAX_LENGTH as u64 + 1).read_to_end(&mut plain) {
        Ok(length) if length <= fdt::MAX_LENGTH => Ok(plain),
        Ok(_) => Err(format!("it expands to over {} MiB", fdt::MAX_LENGTH >> 20)),
        Err(_) => Err("its compression is damaged".into()),
    }
}
