//! Object transmission information, and the partitioning that follows from it.

use std::ops::Range;

use super::code::raptorq;
use super::error::{Error, has_length, in_range};
use super::scheme::Scheme;

/// Everything that a decoder must know about an object. A value is always consistent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Oti {
    scheme: Scheme,
    /// F.
    transfer_length: u64,
    /// T.
    symbol_size: u16,
    /// Z.
    blocks: u32,
    /// N.
    sub_blocks: u16,
    /// Al.
    alignment: u8,
}

/// Where a source block lies in its object.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// The position of its first byte.
    pub offset: u64,
    /// Its length in bytes, without padding.
    pub length: u64,
    /// K, the number of its source symbols.
    pub symbols: u32,
}

impl Oti {
    /// Takes F, T, Z, N and Al as RFC 6330 §4.4.1.2 and RFC 5053 §5.3.1.2 name them.
    ///
    /// No-Code and Reed-Solomon have neither sub-blocks nor alignment, so both must be 1, and
    /// their Z must be one that some maximum block length yields (RFC 5052 §9.1).
    pub fn new(
        scheme: Scheme,
        transfer_length: u64,
        symbol_size: u16,
        blocks: u32,
        sub_blocks: u16,
        alignment: u8,
    ) -> Result<Self, Error> {
        let (max_sub_blocks, max_alignment) = match scheme {
            Scheme::RaptorQ => (65_535, 255),
            Scheme::Raptor => (255, 255),
            Scheme::NoCode | Scheme::ReedSolomon => (1, 1),
        };
        in_range("symbol size", symbol_size.into(), 1, 65_535)?;
        in_range("alignment", alignment.into(), 1, max_alignment)?;
        if !symbol_size.is_multiple_of(alignment.into()) {
            return Err(Error::Misaligned);
        }
        let units = symbol_size / u16::from(alignment);
        in_range("number of sub-blocks", sub_blocks.into(), 1, units.min(max_sub_blocks).into())?;

        let (max_k, max_z) =
            (u64::from(scheme.max_source_symbols()), u64::from(scheme.max_blocks()));
        let longest = (max_k * max_z * u64::from(symbol_size)).min((1 << 48) - 1);
        in_range("transfer length", transfer_length, 0, longest)?;
        let symbols = transfer_length.div_ceil(symbol_size.into());
        // An empty object has no blocks, whichever Z its sender wrote.
        let blocks = if symbols == 0 { 0 } else { blocks };
        in_range("number of blocks", blocks.into(), symbols.div_ceil(max_k), symbols.min(max_z))?;
        if max_alignment == 1 && symbols > 0 {
            let implied = symbols.div_ceil(symbols.div_ceil(blocks.into()));
            in_range("number of blocks", blocks.into(), implied, implied)?;
        }
        Ok(Self { scheme, transfer_length, symbol_size, blocks, sub_blocks, alignment })
    }

    /// As few blocks as possible of at most `max_symbols` each, with no sub-blocks.
    pub fn with_block_length(
        scheme: Scheme,
        transfer_length: u64,
        symbol_size: u16,
        max_symbols: u32,
    ) -> Result<Self, Error> {
        in_range("symbol size", symbol_size.into(), 1, 65_535)?;
        in_range("block length", max_symbols.into(), 1, u32::MAX.into())?;
        let blocks = transfer_length.div_ceil(symbol_size.into()).div_ceil(max_symbols.into());
        let aligned =
            matches!(scheme, Scheme::RaptorQ | Scheme::Raptor) && symbol_size.is_multiple_of(4);
        let alignment = if aligned { 4 } else { 1 };
        Self::new(scheme, transfer_length, symbol_size, saturate(blocks), 1, alignment)
    }

    /// Derives the parameters as RFC 6330 §4.3 and RFC 5053 §4.2 recommend, with Al = 4, SS = 8,
    /// Kmin = 1,024 and Gmax = 10.
    ///
    /// `max_payload` is the room for symbols in a packet, and `working_memory` the size in bytes
    /// that a sub-block should keep to. Raptor makes the symbols of a small object small, so that
    /// `max_payload / symbol_size()` of them fit a packet.
    pub fn derive(
        scheme: Scheme,
        transfer_length: u64,
        max_payload: u16,
        working_memory: u64,
    ) -> Result<Self, Error> {
        const AL: u64 = 4;
        in_range("payload size", max_payload.into(), AL, 65_535)?;
        let (f, p) = (transfer_length, u64::from(max_payload) / AL * AL);
        let (t, z, n) = match scheme {
            Scheme::RaptorQ => {
                let n_max = (p / (8 * AL)).max(1);
                let sub_symbol = |n: u64| AL * p.div_ceil(AL * n);
                in_range("working memory", working_memory, 10 * sub_symbol(n_max), u64::MAX)?;
                let kl = |n| raptorq::largest_extended_block(working_memory / sub_symbol(n));
                let z = f.div_ceil(p).div_ceil(kl(n_max));
                let k = f.div_ceil(p).div_ceil(z.max(1));
                (p, z, (1..n_max).find(|&n| k <= kl(n)).unwrap_or(n_max))
            }
            Scheme::Raptor => {
                in_range("working memory", working_memory, 1, u64::MAX)?;
                let g = (p * 1024).div_ceil(f.max(1)).min(p / AL).min(10);
                let t = p / (AL * g) * AL;
                if (1..=3 * t).contains(&f) {
                    // §4.2 would leave fewer than the four symbols that the code needs.
                    return Self::with_block_length(scheme, f, (f / 4).max(1) as u16, 8_192);
                }
                let z = f.div_ceil(t).div_ceil(8_192);
                let n = (f.div_ceil(t).div_ceil(z.max(1)) * t).div_ceil(working_memory);
                (t, z, n.clamp(1, (t / AL).min(255)))
            }
            Scheme::NoCode | Scheme::ReedSolomon => {
                let most = if scheme == Scheme::NoCode { 1 << 16 } else { 128 };
                let k = (working_memory / u64::from(max_payload)).clamp(1, most);
                return Self::with_block_length(scheme, f, max_payload, k as u32);
            }
        };
        Self::new(scheme, f, t as u16, saturate(z), n as u16, AL as u8)
    }

    /// Reads the encoded form: 12 octets for RaptorQ, 14 for Raptor and No-Code, and 10 for
    /// Reed-Solomon.
    pub fn from_bytes(scheme: Scheme, bytes: &[u8]) -> Result<Self, Error> {
        let layout = layout(scheme);
        has_length(bytes, layout.iter().sum())?;
        let mut octets = bytes.iter();
        let [f, _, t, a, b, c] = layout.map(|width| {
            octets.by_ref().take(width).fold(0, |n, &octet| n << 8 | u64::from(octet))
        });
        match scheme {
            Scheme::RaptorQ | Scheme::Raptor => {
                Self::new(scheme, f, t as u16, a as u32, b as u16, c as u8)
            }
            Scheme::NoCode | Scheme::ReedSolomon => {
                Self::with_block_length(scheme, f, t as u16, a as u32)
            }
        }
    }

    /// The encoded form (RFC 6330 §3.3, RFC 5053 §3.2, RFC 5445 §3.2, RFC 5510 §5.2).
    pub fn to_bytes(&self) -> Vec<u8> {
        let longest = self.block(0).map_or(1, |block| block.symbols.into());
        let [a, b, c]: [u64; 3] = match self.scheme {
            Scheme::RaptorQ | Scheme::Raptor => {
                [self.blocks.max(1).into(), self.sub_blocks.into(), self.alignment.into()]
            }
            Scheme::NoCode | Scheme::ReedSolomon => [longest, 255, 0],
        };
        let fields = [self.transfer_length, 0, self.symbol_size.into(), a, b, c];
        let octets = |(field, width): (u64, usize)| field.to_be_bytes().into_iter().skip(8 - width);
        fields.into_iter().zip(layout(self.scheme)).flat_map(octets).collect()
    }

    /// The scheme.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// F, the object's length in bytes.
    pub fn transfer_length(&self) -> u64 {
        self.transfer_length
    }

    /// T, the length of a symbol in bytes.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size.into()
    }

    /// Z, the number of source blocks. An empty object has none.
    pub fn blocks(&self) -> u32 {
        self.blocks
    }

    /// N, the number of sub-blocks in each block.
    pub fn sub_blocks(&self) -> u16 {
        self.sub_blocks
    }

    /// Al, of which every sub-symbol's length is a multiple.
    pub fn alignment(&self) -> u8 {
        self.alignment
    }

    /// Kt, the number of source symbols in the whole object.
    pub fn source_symbols(&self) -> u64 {
        self.transfer_length.div_ceil(self.symbol_size.into())
    }

    /// The place of block `sbn`.
    pub fn block(&self, sbn: u32) -> Result<Block, Error> {
        if sbn >= self.blocks {
            return Err(Error::UnknownBlock(sbn));
        }
        let symbols = partition(self.source_symbols(), self.blocks.into(), sbn.into());
        let offset = symbols.start * u64::from(self.symbol_size);
        let end = (symbols.end * u64::from(self.symbol_size)).min(self.transfer_length);
        Ok(Block { offset, length: end - offset, symbols: (symbols.end - symbols.start) as u32 })
    }

    /// How many leading bytes of symbol `esi` are not padding: all of a repair symbol's.
    pub(crate) fn unpadded_length(&self, block: Block, esi: u32) -> usize {
        if esi + 1 != block.symbols {
            return self.symbol_size();
        }
        let k = block.symbols as usize;
        let present = |part: Range<usize>| {
            (block.length as usize).saturating_sub(k * part.end - part.len()).min(part.len())
        };
        self.sub_symbols().map(present).sum()
    }

    /// Calls `visit(position in the block, position among its concatenated symbols, length)` for
    /// each piece that is contiguous in both, padding left out.
    pub(crate) fn for_each_piece(&self, block: Block, mut visit: impl FnMut(usize, usize, usize)) {
        let (k, length) = (block.symbols as usize, block.length as usize);
        if self.sub_blocks == 1 {
            return visit(0, 0, length);
        }
        for part in self.sub_symbols() {
            let starts = (k * part.start..length).step_by(part.len()).take(k);
            for (esi, start) in starts.enumerate() {
                visit(start, esi * self.symbol_size() + part.start, part.len().min(length - start));
            }
        }
    }

    /// The bytes that each sub-block has in a symbol.
    fn sub_symbols(&self) -> impl Iterator<Item = Range<usize>> {
        let (n, al) = (u64::from(self.sub_blocks), u64::from(self.alignment));
        let units = u64::from(self.symbol_size) / al;
        (0..n)
            .map(move |index| partition(units, n, index))
            .map(move |part| (part.start * al) as usize..(part.end * al) as usize)
    }
}

/// The widths of F, the reserved field, T and the scheme's own three fields.
fn layout(scheme: Scheme) -> [usize; 6] {
    match scheme {
        Scheme::RaptorQ => [5, 1, 2, 1, 2, 1],
        Scheme::Raptor => [6, 2, 2, 2, 1, 1],
        Scheme::NoCode => [6, 2, 2, 4, 0, 0],
        Scheme::ReedSolomon => [6, 0, 2, 1, 1, 0],
    }
}

/// Piece `index` of `Partition[total, pieces]` (RFC 6330 §4.4.1.2): the longer pieces come first.
fn partition(total: u64, pieces: u64, index: u64) -> Range<u64> {
    let start = |index: u64| index * (total / pieces) + index.min(total % pieces);
    start(index)..start(index + 1)
}

fn saturate(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodes_as_the_rfcs_draw_it() {
        let cases: [(Oti, &[u8]); 4] = [
            (
                Oti::new(Scheme::RaptorQ, 0x01_0203_0405, 0x0580, 200, 0x0102, 4).unwrap(),
                &[1, 2, 3, 4, 5, 0, 5, 0x80, 200, 1, 2, 4],
            ),
            (
                Oti::new(Scheme::Raptor, 0x01_0203_0405, 0x0580, 0x0203, 7, 8).unwrap(),
                &[0, 1, 2, 3, 4, 5, 0, 0, 5, 0x80, 2, 3, 7, 8],
            ),
            (
                Oti::with_block_length(Scheme::NoCode, 1000, 10, 50).unwrap(),
                &[0, 0, 0, 0, 3, 0xe8, 0, 0, 0, 10, 0, 0, 0, 50],
            ),
            (
                Oti::with_block_length(Scheme::ReedSolomon, 1000, 10, 50).unwrap(),
                &[0, 0, 0, 0, 3, 0xe8, 0, 10, 50, 255],
            ),
        ];
        for (oti, bytes) in cases {
            assert_eq!(oti.to_bytes(), bytes);
            assert_eq!(Oti::from_bytes(oti.scheme(), bytes), Ok(oti));
        }
    }

    #[test]
    fn the_longest_raptorq_object_is_that_of_erratum_5548() {
        assert!(Oti::new(Scheme::RaptorQ, 942_574_504_275, 65_535, 255, 1, 1).is_ok());
        assert!(Oti::new(Scheme::RaptorQ, 942_574_504_276, 65_535, 255, 1, 1).is_err());
    }

    #[test]
    fn derives_by_the_rfcs_formulas() {
        let tzn = |oti: Oti| (oti.symbol_size(), oti.blocks(), oti.sub_blocks());
        // Kt = 78,125; KL(40) = 31,285 ≥ 26,042 = ⌈Kt/3⌉; ⌈1280/(4·32)⌉·4·26,291 > 2^20.
        assert_eq!(
            tzn(Oti::derive(Scheme::RaptorQ, 100_000_000, 1280, 1 << 20).unwrap()),
            (1280, 3, 36)
        );
        // G = ⌈512·1024/102,400⌉ = 6 and T = ⌊512/24⌋·4.
        assert_eq!(tzn(Oti::derive(Scheme::Raptor, 102_400, 512, 256 << 10).unwrap()), (84, 1, 1));
        assert_eq!(
            tzn(Oti::derive(Scheme::Raptor, 10_240_000, 512, 256 << 10).unwrap()),
            (512, 3, 14)
        );
        let too_many_blocks = Oti::derive(Scheme::RaptorQ, 1 << 32, 1280, 64 << 10);
        assert!(matches!(too_many_blocks, Err(Error::OutOfRange { name: "number of blocks", .. })));
    }

    #[test]
    fn refuses_inconsistent_parameters() {
        let new = |f, t, z, n, al| Oti::new(Scheme::RaptorQ, f, t, z, n, al);
        assert!(new(100, 8, 1, 2, 4).is_ok());
        assert_eq!(new(100, 10, 1, 1, 4), Err(Error::Misaligned));
        for bad in [
            new(100, 0, 1, 1, 1),
            new(100, 8, 0, 1, 4),
            new(100, 8, 14, 1, 4),
            new(100, 8, 1, 3, 4),
            new(100, 8, 1, 0, 4),
            new(100, 8, 1, 1, 0),
            new(56_404, 1, 1, 1, 1),
        ] {
            assert!(matches!(bad, Err(Error::OutOfRange { .. })), "{bad:?}");
        }
    }
}
