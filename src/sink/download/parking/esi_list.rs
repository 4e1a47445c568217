//! A list of ESIs that takes a byte for each, where they rise in small steps.

use crate::sink::download::allowance::Share;
use crate::wire::Esi;

/// This byte is followed by a whole ESI. Any other is the step up from the ESI before.
const JUMP: u8 = 0;
const JUMP_BYTES: usize = 1 + size_of::<u32>();
/// The list grows by so many bytes at a time, since doubling would waste a third.
const GROWTH_BYTES: usize = 128;

#[derive(Clone, Default)]
pub(crate) struct EsiList {
    bytes: Vec<u8>,
    last: u32,
}

#[derive(Debug)]
pub(crate) struct NoMemory;

impl EsiList {
    /// Adds an ESI at the end. The memory for it is drawn from `share`.
    pub(crate) fn push(&mut self, esi: Esi, share: &mut Share) -> Result<(), NoMemory> {
        let unused = self.bytes.capacity() - self.bytes.len();
        if unused < JUMP_BYTES {
            if !share.grow(GROWTH_BYTES) {
                return Err(NoMemory);
            }
            self.bytes.reserve_exact(unused + GROWTH_BYTES);
        }
        match u8::try_from(esi.0.wrapping_sub(self.last)) {
            Ok(JUMP) | Err(_) => {
                self.bytes.push(JUMP);
                self.bytes.extend(esi.0.to_be_bytes());
            }
            Ok(step) => self.bytes.push(step),
        }
        self.last = esi.0;
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Esi> {
        let mut rest = self.bytes.as_slice();
        let mut esi: u32 = 0;
        std::iter::from_fn(move || {
            let step = *rest.split_off_first()?;
            if step == JUMP {
                let (whole, after) = rest.split_first_chunk()?;
                esi = u32::from_be_bytes(*whole);
                rest = after;
            } else {
                esi = esi.wrapping_add(step.into());
            }
            Some(Esi(esi))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sink::download::allowance::Allowance;

    #[test]
    fn esis_come_back_in_their_order() {
        let esis = [0, 1, 256, 512, 511, 0xff_ffff, 7, 8].map(Esi);
        let mut share = Allowance::new(1000).empty_share();
        let mut list = EsiList::default();
        for esi in esis {
            list.push(esi, &mut share).unwrap();
        }
        assert_eq!(list.iter().collect::<Vec<_>>(), esis);
    }

    #[test]
    fn rising_esis_take_a_byte_each_until_the_allowance_is_spent() {
        let allowance = Allowance::new(8192);
        // The second list has what the first has given back.
        for _ in 0..2 {
            let mut share = allowance.empty_share();
            let mut list = EsiList::default();
            let esis = (50_000..100_000).step_by(3).map(Esi);
            let kept = esis.take_while(|&esi| list.push(esi, &mut share).is_ok()).count();
            assert!((8180..8192).contains(&kept), "{kept}");
        }
    }
}
