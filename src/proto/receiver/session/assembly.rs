//! Putting one FDT instance together from its packets.

use std::collections::BTreeMap;

use crate::fec::{ObjectDecoder, Oti, PayloadId};
use crate::wire::{Esi, InstanceId, Sbn, fdt};

/// A block keeps this many repair symbols beyond K. An instance is given up after as many failed
/// decodes, which only a crafted set of symbols can cause.
const SPARE_SYMBOLS: u32 = 24;
/// These bound the work of one decode, whatever the instance's length.
const MAX_SYMBOLS: u64 = 65_536;
const MAX_BLOCKS: u32 = 1024;
/// An assembly takes this much memory, and each symbol this much beyond its own bytes.
const OWN_BYTES: usize = 1024;
const SYMBOL_OVERHEAD: usize = 128;

/// It keeps the symbols as they came and decodes only when there are enough. So what a packet costs
/// is in proportion to its own size, and not to the size that it claims for the instance.
pub(crate) struct Assembly {
    instance: InstanceId,
    oti: Oti,
    symbols: BTreeMap<(Sbn, Esi), Vec<u8>>,
    counts: BTreeMap<Sbn, u32>,
    /// How many blocks have K symbols.
    ready_blocks: u32,
    failed_decodes: u32,
}

pub(crate) enum Step {
    Waiting,
    /// The packet does not fit the OTI.
    Invalid,
    Abandoned,
    Complete(Vec<u8>),
}

impl Assembly {
    /// Returns nothing if such an instance would be over our limits.
    pub(crate) fn new(instance: InstanceId, oti: Oti) -> Option<Self> {
        let is_modest = oti.transfer_length() <= fdt::MAX_LENGTH as u64
            && oti.source_symbols() <= MAX_SYMBOLS
            && oti.blocks() <= MAX_BLOCKS;
        is_modest.then(|| Self {
            instance,
            oti,
            symbols: BTreeMap::new(),
            counts: BTreeMap::new(),
            ready_blocks: 0,
            failed_decodes: 0,
        })
    }

    /// Whether a packet with this instance ID, and this OTI if it states one, belongs here.
    pub(crate) fn takes(&self, instance: InstanceId, oti: Option<Oti>) -> bool {
        self.instance == instance && oti.is_none_or(|oti| oti == self.oti)
    }

    pub(crate) fn bytes(&self) -> usize {
        OWN_BYTES + self.symbols.len() * (self.oti.symbol_size() + SYMBOL_OVERHEAD)
    }

    pub(crate) fn add(&mut self, id: PayloadId, payload: &[u8]) -> Step {
        let Ok((block, symbols)) = self.oti.split_payload(id, payload) else {
            return Step::Invalid;
        };
        let sbn = Sbn(id.sbn);
        let mut has_news = false;
        for (esi, symbol) in symbols {
            match self.symbols.get(&(sbn, Esi(esi))) {
                Some(earlier) if earlier == symbol => continue,
                // The sender has reused the instance ID for another document.
                Some(_) => self.start_again(),
                None => {}
            }
            let count = self.counts.entry(sbn).or_default();
            if *count < block.symbols + SPARE_SYMBOLS || esi < block.symbols {
                *count += 1;
                self.ready_blocks += u32::from(*count == block.symbols);
                self.symbols.insert((sbn, Esi(esi)), symbol.to_vec());
                has_news = true;
            }
        }
        if !has_news || self.ready_blocks < self.oti.blocks() {
            return Step::Waiting;
        }
        if let Some(document) = self.decode() {
            return Step::Complete(document);
        }
        self.failed_decodes += 1;
        if self.failed_decodes < SPARE_SYMBOLS { Step::Waiting } else { Step::Abandoned }
    }

    fn start_again(&mut self) {
        self.symbols.clear();
        self.counts.clear();
        self.ready_blocks = 0;
        self.failed_decodes = 0;
    }

    fn decode(&self) -> Option<Vec<u8>> {
        let mut decoder = ObjectDecoder::new(self.oti);
        for (&(sbn, esi), symbol) in &self.symbols {
            decoder.push(PayloadId { sbn: sbn.0, esi: esi.0 }, symbol).ok()?;
        }
        decoder.finish().ok()
    }
}
