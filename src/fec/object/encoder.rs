//! The encoder of an object.

use std::sync::Arc;

use super::lazy_encoder::LazyEncoder;
use crate::fec::error::{Error, not_whole_symbols};
use crate::fec::oti::Oti;
use crate::fec::packet::Packet;
use crate::fec::payload_id::PayloadId;
use crate::fec::scheme::PAYLOAD_ID_BYTES;

/// Makes any symbol of any block of an object. The [module](crate::fec) has an example.
///
/// It keeps a copy of the object. A block is encoded when its first repair symbol is asked for, on
/// the thread that asks, so threads that share an encoder can each work on a block. A block's source
/// symbols cost least before then. Clones share the copy, and the work that is done on it.
#[derive(Debug, Clone)]
pub struct ObjectEncoder {
    oti: Oti,
    /// The SBN of the first of the `blocks`.
    first_sbn: u32,
    blocks: Arc<[LazyEncoder]>,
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
        Ok(Self { oti, first_sbn: 0, blocks: blocks.into() })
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
        let blocks = Arc::new([LazyEncoder::new(oti, block, bytes)?]);
        Ok(Self { oti, first_sbn: sbn, blocks })
    }

    /// The object's parameters, which its decoder needs.
    pub fn oti(&self) -> Oti {
        self.oti
    }

    /// Yields a packet for each source symbol of a block and for `repair_per_block` of its repair
    /// symbols, and then does the same for the next block.
    ///
    /// Each packet is made when it is asked for, and the only error is [`Error::OutOfMemory`]. A block
    /// whose scheme has fewer repair symbols yields all that it has.
    pub fn packets(
        &self,
        repair_per_block: u32,
    ) -> impl Iterator<Item = Result<Packet, Error>> + Clone + Send + Sync + use<> {
        let encoder = self.clone();
        let blocks = self.blocks.iter().zip(self.first_sbn..);
        let counts: Vec<(u32, u32)> =
            blocks.map(|(block, sbn)| (sbn, block.symbols_with(repair_per_block))).collect();
        counts
            .into_iter()
            .flat_map(|(sbn, count)| (0..count).map(move |esi| PayloadId { sbn, esi }))
            .map(move |id| encoder.packet(id))
    }

    /// Makes the packet that has the one symbol `id`.
    pub fn packet(&self, id: PayloadId) -> Result<Packet, Error> {
        let scheme = self.oti.scheme();
        let mut bytes = vec![0; PAYLOAD_ID_BYTES + self.oti.symbol_size()];
        let (header, symbol) = bytes.split_at_mut(PAYLOAD_ID_BYTES);
        self.symbol(id, symbol)?;
        header.copy_from_slice(&id.to_bytes(scheme)?);
        Packet::from_bytes(scheme, bytes)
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
    if actual == expected {
        Ok(())
    } else {
        Err(Error::Length { expected, actual, symbol_size: None })
    }
}
