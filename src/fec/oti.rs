//! Object transmission information, and the partitioning that follows from it.

use std::ops::Range;

use super::block::decoder::BlockDecoder;
use super::code::raptorq;
use super::error::{Error, has_length, in_range, not_whole_symbols};
use super::payload_id::PayloadId;
use super::scheme::{MAX_SYMBOL_SIZE, MIN_RAPTOR_SYMBOLS, REED_SOLOMON_SYMBOLS, Scheme};

/// No scheme's field for F has more than 48 bits.
const MAX_TRANSFER_LENGTH: u64 = (1 << 48) - 1;

/// Al, the alignment that both RFCs recommend.
const AL: u64 = 4;
/// SS of RFC 6330 §4.3: a sub-symbol should have at least SS · Al bytes.
const SS: u64 = 8;
/// The smallest K' in RFC 6330's Table 2.
const MIN_K_PRIME: u64 = 10;
/// Kmin of RFC 5053 §4.2, the number of symbols that a block should reach.
const K_MIN: u64 = 1024;
/// Gmax of RFC 5053 §4.2, the most symbols in a packet.
const G_MAX: u64 = 10;
/// A derived Reed-Solomon block leaves half of its ESIs for repair.
const DERIVED_REED_SOLOMON_K: u32 = REED_SOLOMON_SYMBOLS.div_ceil(2);

/// The working memory with which the `raptorq` crate derives its parameters.
const RAPTORQ_CRATE_WORKING_MEMORY: u64 = 10 << 20;
/// That crate aligns symbols to so many bytes, if they have at least the square of it.
const RAPTORQ_CRATE_ALIGNMENT: u8 = 8;

/// The names of F and Z in errors.
const TRANSFER_LENGTH: &str = "transfer length";
const NUMBER_OF_BLOCKS: &str = "number of blocks";

/// Sub-blocks are interleaved for this many symbols at a time, which stay in cache meanwhile. A whole
/// sub-block at a time would take a pass over the block's memory for each.
const INTERLEAVED_SYMBOLS: usize = 64;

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

/// The part that one sub-block has in one source symbol.
struct SubSymbol {
    esi: usize,
    in_symbol: Range<usize>,
    /// Its bytes in the block. They are fewer where the rest is padding.
    in_block: Range<usize>,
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
        let max_alignment = if has_sub_blocks(scheme) { u8::MAX.into() } else { 1 };
        in_range("symbol size", symbol_size.into(), 1, MAX_SYMBOL_SIZE)?;
        in_range("alignment", alignment.into(), 1, max_alignment)?;
        if !symbol_size.is_multiple_of(alignment.into()) {
            return Err(Error::Misaligned);
        }
        let units = symbol_size / u16::from(alignment);
        in_range(
            "number of sub-blocks",
            sub_blocks.into(),
            1,
            units.min(max_sub_blocks(scheme)).into(),
        )?;

        let max_k = u64::from(scheme.max_source_symbols());
        let max_z = u64::from(scheme.max_blocks());
        let longest = (max_k * max_z * u64::from(symbol_size)).min(MAX_TRANSFER_LENGTH);
        let explain = |_, _| {
            format!(
                "the transfer length is {transfer_length}, and {scheme} carries at most {longest} \
                 bytes in symbols of {symbol_size}; use larger symbols, or split the object"
            )
        };
        in_range(TRANSFER_LENGTH, transfer_length, 0, longest)
            .map_err(|error| error.explained(TRANSFER_LENGTH, explain))?;
        let symbols = transfer_length.div_ceil(symbol_size.into());
        // An empty object has no blocks, whichever Z its sender wrote.
        let blocks = if symbols == 0 { 0 } else { blocks };
        in_range(NUMBER_OF_BLOCKS, blocks.into(), symbols.div_ceil(max_k), symbols.min(max_z))?;
        if !has_sub_blocks(scheme) && symbols > 0 {
            let implied = symbols.div_ceil(symbols.div_ceil(blocks.into()));
            in_range(NUMBER_OF_BLOCKS, blocks.into(), implied, implied)?;
        }
        Ok(Self { scheme, transfer_length, symbol_size, blocks, sub_blocks, alignment })
    }

    /// As few blocks as possible of at most `max_symbols` each, with no sub-blocks.
    ///
    /// Blocks of a few megabytes stay in cache, and so are coded faster than the large ones that
    /// [`derive`](Self::derive) gives a large object. RaptorQ allows 255 blocks, so a very large
    /// object needs longer ones. The error says how long.
    ///
    /// ```
    /// use rqcast::fec::{Oti, Scheme};
    ///
    /// let length: u64 = 5_000_000_000;
    /// let max_symbols = length.div_ceil(255 * 1400).max(2800) as u32;
    /// let oti = Oti::with_block_length(Scheme::RaptorQ, length, 1400, max_symbols)?;
    /// assert_eq!(oti.blocks(), 255);
    /// # Ok::<(), rqcast::fec::Error>(())
    /// ```
    pub fn with_block_length(
        scheme: Scheme,
        transfer_length: u64,
        symbol_size: u16,
        max_symbols: u32,
    ) -> Result<Self, Error> {
        in_range("symbol size", symbol_size.into(), 1, MAX_SYMBOL_SIZE)?;
        in_range("block length", max_symbols.into(), 1, u32::MAX.into())?;
        let symbols = transfer_length.div_ceil(symbol_size.into());
        let blocks = symbols.div_ceil(max_symbols.into());
        let is_aligned = has_sub_blocks(scheme) && symbol_size.is_multiple_of(AL as u16);
        let alignment = if is_aligned { AL as u8 } else { 1 };
        let explain = |_, _| {
            let (max_z, max_k) = (scheme.max_blocks(), scheme.max_source_symbols());
            let min_k = symbols.div_ceil(max_z.into());
            format!(
                "{scheme} cannot cut {transfer_length} bytes into blocks of up to {max_symbols} \
                 symbols of {symbol_size} bytes, because it allows {max_z} blocks of {max_k} \
                 symbols; give a block length from {min_k} to {max_k}"
            )
        };
        Self::new(scheme, transfer_length, symbol_size, saturate(blocks), 1, alignment)
            .map_err(|error| error.explained(NUMBER_OF_BLOCKS, explain))
    }

    /// Derives the parameters as RFC 6330 §4.3 and RFC 5053 §4.2 recommend, with Al = 4, SS = 8,
    /// Kmin = 1,024 and Gmax = 10.
    ///
    /// `max_payload` is the room for symbols in a packet, and `working_memory` the size in bytes
    /// that a sub-block should keep to. Raptor makes the symbols of a small object small, so that
    /// `max_payload / symbol_size()` of them fit a packet.
    ///
    /// The `raptorq` crate derives other parameters, and a decoder that has other parameters than
    /// the encoder returns wrong bytes. For that crate's, see
    /// [`from_raptorq_defaults`](Self::from_raptorq_defaults).
    pub fn derive(
        scheme: Scheme,
        transfer_length: u64,
        max_payload: u16,
        working_memory: u64,
    ) -> Result<Self, Error> {
        in_range("payload size", max_payload.into(), AL, MAX_SYMBOL_SIZE)?;
        let aligned_payload = u64::from(max_payload) / AL * AL;
        let with_at_most = |max_k: u32| {
            let k = (working_memory / u64::from(max_payload)).clamp(1, max_k.into());
            Self::with_block_length(scheme, transfer_length, max_payload, k as u32)
        };
        let oti = match scheme {
            Scheme::RaptorQ => {
                Self::derive_raptorq(transfer_length, aligned_payload, working_memory, AL)
            }
            Scheme::Raptor => Self::derive_raptor(transfer_length, aligned_payload, working_memory),
            Scheme::NoCode => with_at_most(scheme.max_source_symbols()),
            Scheme::ReedSolomon => with_at_most(DERIVED_REED_SOLOMON_K),
        };
        let explain = |blocks, max_blocks| {
            format!(
                "{transfer_length} bytes take {blocks} blocks with payloads of {max_payload} bytes \
                 and a working memory of {working_memory}, and {scheme} allows {max_blocks}; give \
                 more working memory, or split the object"
            )
        };
        oti.map_err(|error| error.explained(NUMBER_OF_BLOCKS, explain))
    }

    /// The parameters that `with_defaults` of the `raptorq` crate, version 2, takes for this length
    /// and this MTU. As there, `max_payload` does not count the four bytes of the FEC Payload ID.
    ///
    /// Use it where the two ends share no OTI, and one of them runs that crate.
    pub fn from_raptorq_defaults(transfer_length: u64, max_payload: u16) -> Result<Self, Error> {
        in_range("symbol size", max_payload.into(), 1, MAX_SYMBOL_SIZE)?;
        let (payload, wide) = (u64::from(max_payload), u64::from(RAPTORQ_CRATE_ALIGNMENT));
        let al = if payload >= wide * wide { wide } else { 1 };
        Self::derive_raptorq(transfer_length, payload / al * al, RAPTORQ_CRATE_WORKING_MEMORY, al)
    }

    /// Follows RFC 6330 §4.3, with its letters. A symbol fills a packet, so T = P'.
    fn derive_raptorq(f: u64, t: u64, ws: u64, al: u64) -> Result<Self, Error> {
        let n_max = (t / (SS * al)).max(1);
        let sub_symbol_size = |n: u64| al * t.div_ceil(al * n);
        in_range("working memory", ws, MIN_K_PRIME * sub_symbol_size(n_max), u64::MAX)?;
        let kl = |n| raptorq::largest_extended_block(ws / sub_symbol_size(n));
        let kt = f.div_ceil(t);
        let z = kt.div_ceil(kl(n_max));
        let k = kt.div_ceil(z.max(1));
        let n = (1..n_max).find(|&n| k <= kl(n)).unwrap_or(n_max);
        Self::new(Scheme::RaptorQ, f, t as u16, saturate(z), n as u16, al as u8)
    }

    /// Follows RFC 5053 §4.2, with its letters.
    fn derive_raptor(f: u64, p: u64, w: u64) -> Result<Self, Error> {
        let scheme = Scheme::Raptor;
        let k_max = scheme.max_source_symbols();
        in_range("working memory", w, 1, u64::MAX)?;
        let g = (p * K_MIN).div_ceil(f.max(1)).min(p / AL).min(G_MAX);
        let t = p / (AL * g) * AL;
        let kt = f.div_ceil(t);
        if (1..MIN_RAPTOR_SYMBOLS.into()).contains(&kt) {
            // The RFC would leave fewer symbols than the code needs, so they are made smaller.
            let t = (f / u64::from(MIN_RAPTOR_SYMBOLS)).max(1);
            return Self::with_block_length(scheme, f, t as u16, k_max);
        }
        let z = kt.div_ceil(k_max.into());
        let n_max = (t / AL).min(max_sub_blocks(scheme).into());
        let n = (kt.div_ceil(z.max(1)) * t).div_ceil(w).clamp(1, n_max);
        Self::new(scheme, f, t as u16, saturate(z), n as u16, AL as u8)
    }

    /// Reads the encoded form: 12 octets for RaptorQ, 14 for Raptor and No-Code, and 10 for
    /// Reed-Solomon.
    pub fn from_bytes(scheme: Scheme, bytes: &[u8]) -> Result<Self, Error> {
        let widths = field_widths(scheme);
        has_length(bytes, widths.iter().sum())?;
        let mut octets = bytes.iter();
        let fields = widths.map(|width| {
            octets.by_ref().take(width).fold(0, |n, &octet| n << 8 | u64::from(octet))
        });
        if has_sub_blocks(scheme) {
            let [f, _reserved, t, z, n, al] = fields;
            Self::new(scheme, f, t as u16, z as u32, n as u16, al as u8)
        } else {
            let [f, _reserved, t, max_block_length, ..] = fields;
            Self::with_block_length(scheme, f, t as u16, max_block_length as u32)
        }
    }

    /// The encoded form (RFC 6330 §3.3, RFC 5053 §3.2, RFC 5445 §3.2, RFC 5510 §5.2).
    pub fn to_bytes(&self) -> Vec<u8> {
        let f = self.transfer_length;
        let t = self.symbol_size.into();
        let fields = if has_sub_blocks(self.scheme) {
            [f, 0, t, self.blocks.max(1).into(), self.sub_blocks.into(), self.alignment.into()]
        } else {
            let max_block_length = self.block(0).map_or(1, |block| block.symbols.into());
            [f, 0, t, max_block_length, REED_SOLOMON_SYMBOLS.into(), 0]
        };
        let mut bytes = Vec::new();
        for (field, width) in fields.into_iter().zip(field_widths(self.scheme)) {
            bytes.extend_from_slice(&field.to_be_bytes()[size_of::<u64>() - width..]);
        }
        bytes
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

    /// Checks a packet's payload (RFC 6330 §4.4.2), and yields its block and its symbols with their ESIs.
    pub(crate) fn split_payload<'a>(
        &self,
        id: PayloadId,
        payload: &'a [u8],
    ) -> Result<(Block, impl Iterator<Item = (u32, &'a [u8])> + use<'a>), Error> {
        let block = self.block(id.sbn)?;
        let size = self.symbol_size();
        let before_last = payload.len().saturating_sub(1) / size;
        let last_esi = id.esi.saturating_add(before_last.try_into().unwrap_or(u32::MAX));
        if last_esi >= self.scheme.encoding_symbols(block.symbols) {
            return Err(Error::UnknownSymbol(last_esi));
        }
        // The last symbol may lack its padding, and nothing else.
        let last_length = payload.len() - before_last * size;
        if last_length < size && last_length < self.unpadded_length(block, last_esi).max(1) {
            return Err(not_whole_symbols(payload.len(), size));
        }
        Ok((block, (id.esi..).zip(payload.chunks(size))))
    }

    /// Makes a decoder that yields the block's symbols end to end, for [`reassemble`](Self::reassemble).
    pub(crate) fn block_decoder(&self, block: Block) -> Result<BlockDecoder, Error> {
        let last = block.symbols - 1;
        let length = last as usize * self.symbol_size() + self.unpadded_length(block, last).max(1);
        BlockDecoder::new(self.scheme, length, self.symbol_size())
    }

    /// Makes a block's source symbols, with their padding, in `rows` that are `stride` bytes apart.
    ///
    /// All sub-blocks obey the same equations, so they are coded side by side.
    pub(super) fn interleave(&self, block: Block, bytes: &[u8], rows: &mut [u8], stride: usize) {
        self.for_each_sub_symbol(block, |SubSymbol { esi, in_symbol, in_block }| {
            let sub_symbol = &mut rows[esi * stride..][in_symbol];
            let (data, padding) = sub_symbol.split_at_mut(in_block.len());
            data.copy_from_slice(&bytes[in_block]);
            padding.fill(0);
        });
    }

    /// Puts a block's bytes in the object's order.
    pub(super) fn reassemble(&self, block: Block, symbols: &[u8], out: &mut [u8]) {
        if self.sub_blocks == 1 {
            let length = block.length as usize;
            out[..length].copy_from_slice(&symbols[..length]);
            return;
        }
        self.for_each_sub_symbol(block, |SubSymbol { esi, in_symbol, in_block }| {
            let sub_symbol = &symbols[esi * self.symbol_size() + in_symbol.start..];
            let length = in_block.len();
            out[in_block].copy_from_slice(&sub_symbol[..length]);
        });
    }

    /// Visits all of a block's sub-symbols, a few symbols at a time.
    fn for_each_sub_symbol(&self, block: Block, mut visit: impl FnMut(SubSymbol)) {
        let k = block.symbols as usize;
        let length = block.length as usize;
        for first in (0..k).step_by(INTERLEAVED_SYMBOLS) {
            for in_symbol in self.sub_symbols() {
                for esi in first..k.min(first + INTERLEAVED_SYMBOLS) {
                    let start = k * in_symbol.start + esi * in_symbol.len();
                    let in_block = start.min(length)..(start + in_symbol.len()).min(length);
                    visit(SubSymbol { esi, in_symbol: in_symbol.clone(), in_block });
                }
            }
        }
    }

    /// How many leading bytes of symbol `esi` are not padding: all of a repair symbol's.
    pub(crate) fn unpadded_length(&self, block: Block, esi: u32) -> usize {
        if esi + 1 != block.symbols {
            return self.symbol_size();
        }
        let k = block.symbols as usize;
        let unpadded = |sub_symbol: Range<usize>| {
            // In the block, each sub-block's K sub-symbols lie together, and this is the last.
            let start = k * sub_symbol.end - sub_symbol.len();
            (block.length as usize).saturating_sub(start).min(sub_symbol.len())
        };
        self.sub_symbols().map(unpadded).sum()
    }

    /// Calls `visit(position in the block, position among its concatenated symbols, length)` for
    /// each piece that is contiguous in both, padding left out.
    #[cfg(feature = "delivery")]
    pub(crate) fn for_each_piece(&self, block: Block, mut visit: impl FnMut(usize, usize, usize)) {
        let k = block.symbols as usize;
        let length = block.length as usize;
        if self.sub_blocks == 1 {
            visit(0, 0, length);
            return;
        }
        for sub_symbol in self.sub_symbols() {
            let starts = (k * sub_symbol.start..length).step_by(sub_symbol.len()).take(k);
            for (esi, in_block) in starts.enumerate() {
                let in_symbols = esi * self.symbol_size() + sub_symbol.start;
                visit(in_block, in_symbols, sub_symbol.len().min(length - in_block));
            }
        }
    }

    /// Yields the bytes that each sub-block has in a symbol.
    fn sub_symbols(&self) -> impl Iterator<Item = Range<usize>> {
        let n = u64::from(self.sub_blocks);
        let al = u64::from(self.alignment);
        let symbol_units = u64::from(self.symbol_size) / al;
        (0..n).map(move |index| {
            let units = partition(symbol_units, n, index);
            (units.start * al) as usize..(units.end * al) as usize
        })
    }
}

/// Says whether the scheme's OTI has Z, N and Al, and not a maximum block length.
fn has_sub_blocks(scheme: Scheme) -> bool {
    max_sub_blocks(scheme) > 1
}

/// Returns the most that the scheme's field for N holds.
fn max_sub_blocks(scheme: Scheme) -> u16 {
    match scheme {
        Scheme::RaptorQ => u16::MAX,
        Scheme::Raptor => u8::MAX.into(),
        Scheme::NoCode | Scheme::ReedSolomon => 1,
    }
}

/// Returns the octets in F, the reserved field, T and the scheme's own three fields.
///
/// Those are Z, N and Al where there are sub-blocks. Otherwise the first is the maximum block length,
/// and Reed-Solomon's second is the maximum number of encoding symbols.
fn field_widths(scheme: Scheme) -> [usize; 6] {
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
