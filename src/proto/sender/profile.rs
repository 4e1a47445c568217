//! How files are cut into parts, blocks and symbols.

use std::ops::Range;

use crate::base::text;
use crate::fec::{Oti, Scheme};
use crate::wire::fdt::{Dialect, MAX_PARTS};
use crate::wire::packet::{DATA_HEADER, OTI_EXTENSION};

/// The Ethernet, IPv4 and UDP headers, which is near enough for sharing out any link.
pub(crate) const LINK_HEADERS: u64 = 42;

/// The K that is aimed for. A larger one needs less luck under loss, and decodes more slowly:
/// this is about the largest at which a tenth of a block is still recovered the direct way
/// with AVX-512.
const TARGET_SYMBOLS: u64 = 2800;
/// Blocks grow up to these before a file is cut into parts, and no further, which is what bounds
/// the memory of an encode or a decode.
const MAX_SYMBOLS: u64 = 16_384;
pub(crate) const MAX_BLOCK_BYTES: u64 = 23 << 20;
/// Other receivers hold whole blocks in memory, some no more than 10 MiB of them. So for them
/// blocks aim for half of this.
const MAX_COMPAT_BLOCK_BYTES: u64 = 3 << 20;
/// RaptorQ's OTI can count this many blocks, and those of the other schemes this many.
const MAX_BLOCKS: u64 = 255;
const MAX_OTHER_BLOCKS: u64 = 65_535;
/// A symbol's size is a multiple of this, as both RFCs recommend.
const ALIGNMENT: u64 = 4;
/// Raptor has no code for fewer source symbols than this.
const MIN_RAPTOR_SYMBOLS: u64 = 4;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Profile {
    scheme: Scheme,
    pub(crate) symbol_size: u16,
    /// The K that blocks aim for.
    target_symbols: u64,
    /// The largest K of a block.
    max_symbols: u64,
    pub(crate) part_size: u64,
    pub(crate) is_compat: bool,
}

impl Profile {
    pub(crate) fn new(coding: &CodingChoice, packet_size: usize) -> Self {
        let scheme = coding.scheme;
        let is_compat = coding.is_compat();
        let header = DATA_HEADER + if is_compat { OTI_EXTENSION } else { 0 };
        let size = (packet_size - header) as u64 / ALIGNMENT * ALIGNMENT;
        let max_bytes = if is_compat { MAX_COMPAT_BLOCK_BYTES } else { MAX_BLOCK_BYTES };
        let most = (max_bytes / size).min(MAX_SYMBOLS).min(scheme.max_source_symbols().into());
        let target =
            if is_compat { most / 2 } else { TARGET_SYMBOLS.min(MAX_BLOCK_BYTES / 2 / size) };
        // Only RaptorQ is short of block numbers, and other receivers cannot join parts.
        let blocks =
            if is_compat && scheme != Scheme::RaptorQ { MAX_OTHER_BLOCKS } else { MAX_BLOCKS };
        let part_size = coding.part_size.unwrap_or(u64::MAX).min(blocks * most * size);
        Self {
            scheme,
            symbol_size: size as u16,
            target_symbols: target,
            max_symbols: most,
            part_size,
            is_compat,
        }
    }

    /// What two runs must share for their symbols to be the same.
    pub(crate) fn identity(&self) -> Vec<u8> {
        [
            self.scheme.encoding_id().into(),
            self.symbol_size.into(),
            self.target_symbols,
            self.max_symbols,
            self.part_size,
        ]
        .map(u64::to_be_bytes)
        .concat()
    }

    /// The coding of an object of at most a part's size.
    pub(crate) fn oti(&self, length: u64) -> Oti {
        let full = u64::from(self.symbol_size);
        let (scheme, size) = match self.scheme {
            Scheme::Raptor if length < MIN_RAPTOR_SYMBOLS => (Scheme::NoCode, full),
            // A short object gets smaller symbols, so that there are enough of them.
            Scheme::Raptor if length.div_ceil(full) < MIN_RAPTOR_SYMBOLS => {
                (Scheme::Raptor, length / MIN_RAPTOR_SYMBOLS)
            }
            _ if length == 0 => (Scheme::NoCode, full),
            // A tiny object is not padded to a full symbol.
            scheme if !self.is_compat => (scheme, full.min(length.next_multiple_of(ALIGNMENT))),
            scheme => (scheme, full),
        };
        let k =
            length.div_ceil(size).div_ceil(MAX_BLOCKS).clamp(self.target_symbols, self.max_symbols);
        Oti::with_block_length(scheme, length, size as u16, k as u32)
            .expect("a part is within the scheme's limits")
    }

    /// The coding of a stream's segment. It is one block where it can be, so that all of its repair
    /// helps with an outage anywhere in it.
    pub(crate) fn segment_oti(&self, length: u64) -> Oti {
        Self { target_symbols: self.max_symbols, ..*self }.oti(length)
    }

    /// Says why a file of this size cannot be sent, if it cannot.
    pub(crate) fn refusal_of_size(&self, size: u64) -> Option<String> {
        (size.div_ceil(self.part_size) > MAX_PARTS.into()).then(|| {
            let part_size = text::size(self.part_size);
            format!("it needs more than the {MAX_PARTS} parts that receivers take, with parts of {part_size}; raise --part-size")
        })
    }

    /// The coding of an index of this length, which only our own receivers read.
    pub(crate) fn index_oti(&self, length: u64) -> Oti {
        let size = length.next_multiple_of(ALIGNMENT).min(self.symbol_size.into());
        Oti::with_block_length(Scheme::RaptorQ, length, size as u16, TARGET_SYMBOLS as u32)
            .expect("an index is within the scheme's limits")
    }

    /// A file's parts, all about as large.
    pub(crate) fn parts(&self, size: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let count = size.div_ceil(self.part_size).max(1);
        let step = size.div_ceil(count);
        (0..count).map(move |index| index * step..size.min((index + 1) * step))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct CodingChoice {
    pub(crate) scheme: Scheme,
    pub(crate) order: BlockOrder,
    /// The dialect of 2005 stands for all that other FLUTE receivers need.
    pub(crate) dialect: Dialect,
    pub(crate) part_size: Option<u64>,
    pub(crate) is_repair_only: bool,
    /// The level of zstd, with `--compress`.
    pub(crate) compression_level: Option<u8>,
}

impl CodingChoice {
    pub(crate) fn is_compat(&self) -> bool {
        self.dialect == Dialect::Of2005
    }
}

/// The order in which a sender goes through the source blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BlockOrder {
    /// A little of each block goes at a time, which is best under loss and for late receivers.
    Interleaved,
    /// Each block goes with its repair before the next, so that disks are read and written in order.
    Sequential,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::fdt::Dialect;

    #[test]
    fn any_size_fits_any_scheme_and_packet_size() {
        for scheme in [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode] {
            for (compat, packet_size) in
                [(false, 174), (false, 1472), (true, 1472), (false, 8972), (true, 65_507)]
            {
                let dialect = if compat { Dialect::Of2005 } else { Dialect::Rfc6726 };
                let coding = CodingChoice {
                    scheme,
                    dialect,
                    ..crate::sim::sender::settings().policy.coding
                };
                let profile = Profile::new(&coding, packet_size);
                let part = profile.part_size;
                for size in (0..6000).chain([1 << 30, part - 1, part, part + 1, 24 << 30]) {
                    let mut end = 0;
                    for range in profile.parts(size) {
                        assert!(range.start == end && (size == 0 || !range.is_empty()));
                        end = range.end;
                        let oti = profile.oti(range.end - range.start);
                        let Ok(last) = oti.block(oti.blocks().wrapping_sub(1)) else { continue };
                        assert!(oti.block(0).unwrap().length <= MAX_BLOCK_BYTES);
                        assert!(oti.scheme() != Scheme::Raptor || last.symbols >= 4);
                    }
                    assert_eq!(end, size);
                }
            }
        }
    }
}
