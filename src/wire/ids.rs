//! The numbers that name sessions, objects, blocks and symbols.

use crate::fec::Scheme;

/// The transport session identifier names a session, together with the sender's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tsi(pub(crate) u64);

/// The transport object identifier names an object within a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Toi(pub(crate) u128);

impl Toi {
    /// This object carries the file delivery table.
    pub(crate) const FDT: Self = Self(0);
}

/// The parts of a file are numbered from 0. A file that is not cut is its own part 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct PartIndex(pub(crate) u32);

/// The source block number names a block within an object.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Sbn(pub(crate) u32);

/// The encoding symbol ID names a symbol within a block. Those below K are the source symbols.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Esi(pub(crate) u32);

impl Esi {
    /// The upper half of a code's ESIs, from this one on, is where `--repair-only` starts.
    pub(crate) fn first_of_repair_only(scheme: Scheme) -> Self {
        match scheme {
            Scheme::RaptorQ => Self(1 << 23),
            Scheme::Raptor => Self(32_760),
            _ => Self(u32::MAX),
        }
    }

    /// The ESI that comes `count` after this one.
    pub(crate) fn plus(self, count: u32) -> Self {
        Self(self.0 + count)
    }
}

/// The number of an FDT instance, which wraps around (RFC 6726 §3.4.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct InstanceId(u32);

impl InstanceId {
    const BITS: u32 = 20;

    pub(crate) fn wrapping(number: u32) -> Self {
        Self(number % (1 << Self::BITS))
    }

    pub(super) fn number(self) -> u32 {
        self.0
    }

    /// How many instances this one is after `other`, allowing for wrap-around.
    pub(crate) fn after(self, other: Self) -> i32 {
        // Shifting up and back extends the sign of the 20-bit difference.
        let unused_bits = u32::BITS - Self::BITS;
        let difference = self.0.wrapping_sub(other.0);
        (difference << unused_bits) as i32 >> unused_bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instance_ids_compare_across_the_wrap() {
        let last = InstanceId::wrapping((1 << 20) - 1);
        let next = InstanceId::wrapping((1 << 20) + 1);
        assert_eq!(next.after(last), 2);
        assert_eq!(last.after(next), -2);
    }
}
