//! What a receiver does with a decoder ahead of the repair symbols.

use super::{BlockDecoder, SPARE};
use crate::fec::direct::{Direct, HeadStart};

impl BlockDecoder {
    /// Touches the memory and makes the plans that the next decoder of this size will reuse.
    pub(crate) fn warm_up(&mut self) {
        self.rows.bytes.fill(0);
        Direct::choose(self.scheme, (self.k, self.symbol_size), (1, 0), self.kernel);
    }

    /// Takes those of the first source symbols that are `present`, before any other is pushed.
    /// Returns their memory, for the caller to read them straight into.
    pub(crate) fn load(&mut self, present: &[bool]) -> &mut [u8] {
        self.rows.start_with(present);
        self.missing = self.k - self.rows.held.len();
        let loaded = &mut self.rows.bytes[..present.len() * self.symbol_size];
        let (data, padding) = loaded.split_at_mut(loaded.len().min(self.length));
        padding.fill(0);
        data
    }

    /// For a decode with some of the first `repair` symbols, from the source symbols that `read`
    /// fills in after [`load`](Self::load). Nothing, and no read, if a solve would be better.
    pub(crate) fn head_start(
        mut self,
        present: &[bool],
        repair: u32,
        read: impl FnOnce(&mut [u8]) -> Option<()>,
    ) -> Option<HeadStart> {
        // It is made while there is time to spare, so it may take twice as long as a solve.
        let (size, wanted) = ((self.k, self.symbol_size), repair as usize / 2);
        let direct = Direct::choose(self.scheme, size, (wanted, SPARE), self.kernel)?;
        read(self.load(present))?;
        Some(direct.head_start(&self.rows.bytes, &self.rows.missing_esis(), repair))
    }

    /// Decodes the block, if that can be done from a head start on the same block. Otherwise it
    /// changes nothing.
    pub(crate) fn finish(&mut self, head: &HeadStart) -> Option<()> {
        let direct = Direct::new(self.scheme, (self.k, self.symbol_size), self.kernel)?;
        let (missing, repair) = (self.rows.missing_esis(), self.repair_rows());
        direct.finish(head, &mut self.rows.bytes, &missing, repair)?;
        self.missing = 0;
        Some(())
    }
}
