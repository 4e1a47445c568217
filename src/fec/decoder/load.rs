//! Reading source symbols straight into a decoder.

use super::BlockDecoder;

impl BlockDecoder {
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
}
