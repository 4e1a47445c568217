//! The encoder of an object.

use super::lazy_encoder::LazyEncoder;
use crate::fec::error::{Error, not_whole_symbols};
use crate::fec::oti::Oti;
use crate::fec::scheme::PayloadId;

/// Makes any symbol of any block of an object. The [module](crate::fec) has an example.
///
/// It keeps a copy of the object. A block is encoded when its first repair symbol is asked for, on
/// the thread that asks, so threads that share an encoder can each work on a block. A block's source
/// symbols cost least before then.
#[derive(Debug)]
pub struct ObjectEncoder {
    oti: Oti,
    /// The SBN of the first of the `blocks`.
    first_sbn: u32,
    blocks: Vec<LazyEncoder>,
}

impl ObjectEncoder {
    /// An encoder for `object`, which must be as long as `oti` says.
    pub fn new(oti: Oti, object: &[u8]) -> Result<Self, Error> {
        check_length(object, oti.transfer_length())?;
        let mut blocks = Vec::new();
        for sbn in 0..oti.blocks() {
            let block = oti.block(sbn)?;
            let bytes = &object[block.offset as usize..][..block.length as usize];
            blocks.push(LazyEncoder::new(oti, block, bytes)?);
        }
        Ok(Self { oti, first_sbn: 0, blocks })
    }

    /// An encoder for the block `sbn` alone, so that the object need never be in memory as a whole.
    ///
    /// `bytes` are those of the object that [`Oti::block`] names. Any other block is an
    /// [`Error::UnknownBlock`] to this encoder.
    ///
    /// ```
    /// use rqcast::fec::{Error, ObjectEncoder, Oti, PayloadId, Scheme};
    ///
    /// let object = vec![7; 1_000_000];
    /// let oti = Oti::with_block_length(Scheme::RaptorQ, object.len() as u64, 1400, 200)?;
    /// let make_repair = |sbn| -> Result<Vec<u8>, Error> {
    ///     let block = oti.block(sbn)?;
    ///     let bytes = &object[block.offset as usize..][..block.length as usize];
    ///     let encoder = ObjectEncoder::for_block(oti, sbn, bytes)?;
    ///     let mut repair = vec![0; 20 * oti.symbol_size()];
    ///     encoder.symbol(PayloadId { sbn, esi: block.symbols }, &mut repair)?;
    ///     Ok(repair)
    /// };
    /// std::thread::scope(|scope| {
    ///     for sbn in 0..oti.blocks() {
    ///         scope.spawn(move || make_repair(sbn).unwrap());
    ///     }
    /// });
    /// # Ok::<(), Error>(())
    /// ```
    pub fn for_block(oti: Oti, sbn: u32, bytes: &[u8]) -> Result<Self, Error> {
        let block = oti.block(sbn)?;
        check_length(bytes, block.length)?;
        let blocks = vec![LazyEncoder::new(oti, block, bytes)?];
        Ok(Self { oti, first_sbn: sbn, blocks })
    }

    /// Fills `out`, which must hold a whole number of symbols, with those from `id` on.
    ///
    /// After [`Error::OutOfMemory`], the next call tries again.
    pub fn symbol(&self, id: PayloadId, out: &mut [u8]) -> Result<(), Error> {
        let index = id.sbn.checked_sub(self.first_sbn);
        let block = index.and_then(|index| self.blocks.get(index as usize));
        let block = block.ok_or(Error::UnknownBlock(id.sbn))?;
        let size = self.oti.symbol_size();
        if out.is_empty() || !out.len().is_multiple_of(size) {
            return Err(not_whole_symbols(out.len(), size));
        }
        for (n, symbol) in out.chunks_mut(size).enumerate() {
            block.symbol(id.esi.saturating_add(n as u32), symbol)?;
        }
        Ok(())
    }
}

fn check_length(bytes: &[u8], expected: u64) -> Result<(), Error> {
    let actual = bytes.len() as u64;
    if actual == expected { Ok(()) } else { Err(Error::Length { expected, actual }) }
}
