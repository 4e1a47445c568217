//! The FEC parameters in an FDT entry (RFC 6726 §5).

use crate::fec::{self, Oti, Scheme};

/// What an FDT says of an object's coding. Any field may be absent, and come in
/// the packets' EXT_FTI instead.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) encoding_id: Option<u8>,
    pub(crate) length: Option<u64>,
    pub(super) symbol_size: Option<u16>,
    pub(super) block_length: Option<u32>,
    /// Z, N and Al, as Raptor and RaptorQ encode them.
    pub(super) specific: Option<[u8; 4]>,
}

impl Coding {
    pub(crate) fn of(oti: &Oti) -> Self {
        let has_specific = matches!(oti.scheme(), Scheme::RaptorQ | Scheme::Raptor);
        Self {
            encoding_id: Some(oti.scheme().encoding_id()),
            length: Some(oti.transfer_length()),
            symbol_size: Some(oti.symbol_size() as u16),
            block_length: Some(oti.block(0).map_or(1, |block| block.symbols)),
            specific: oti.to_bytes().last_chunk().copied().filter(|_| has_specific),
        }
    }

    /// Joins two descriptions (RFC 6726 §3.3). Returns nothing if they contradict each other.
    pub(crate) fn merged(self, other: Self) -> Option<Self> {
        let merged = self.filled_from(other);
        (merged == other.filled_from(self)).then_some(merged)
    }

    fn filled_from(self, other: Self) -> Self {
        Self {
            encoding_id: self.encoding_id.or(other.encoding_id),
            length: self.length.or(other.length),
            symbol_size: self.symbol_size.or(other.symbol_size),
            block_length: self.block_length.or(other.block_length),
            specific: self.specific.or(other.specific),
        }
    }

    pub(crate) fn symbol_size(&self) -> Option<usize> {
        self.symbol_size.map(usize::from)
    }

    /// Returns the OTI, if all of it is here and valid, as it is from our own sender.
    pub(crate) fn stated_oti(&self) -> Option<Oti> {
        self.oti(Scheme::from_encoding_id(self.encoding_id?)?)?.ok()
    }

    /// Returns the OTI, if there is enough here to make it.
    pub(crate) fn oti(&self, scheme: Scheme) -> Option<Result<Oti, fec::Error>> {
        let length = self.length?;
        let symbol_size = self.symbol_size?;
        let oti = match scheme {
            Scheme::RaptorQ => {
                // RFC 6330 §3.3.3 gives Z one octet and N two.
                let [z, n_high, n_low, alignment] = self.specific?;
                let n = u16::from_be_bytes([n_high, n_low]);
                Oti::new(scheme, length, symbol_size, z.into(), n, alignment)
            }
            Scheme::Raptor => {
                // RFC 5053 §3.2.3 gives Z two octets and N one.
                let [z_high, z_low, n, alignment] = self.specific?;
                let z = u16::from_be_bytes([z_high, z_low]);
                Oti::new(scheme, length, symbol_size, z.into(), n.into(), alignment)
            }
            _ => Oti::with_block_length(scheme, length, symbol_size, self.block_length?),
        };
        Some(oti)
    }
}

/// The coding of a manifest's file that is sent by itself. Both ends work it out, since no FDT
/// entry has it.
pub(crate) fn member_oti(length: u64, symbol_size: u16) -> Option<Oti> {
    /// RFC 6330 recommends this alignment.
    const ALIGNMENT: u16 = 4;
    /// A bundle's members are small, so more symbols than this would be tiny ones.
    const MAX_SYMBOLS: u64 = 4096;

    // The symbols are made about equally full, so that the last is not mostly padding.
    let symbols = length.checked_next_multiple_of(symbol_size.into())? / u64::from(symbol_size);
    let size = (1..=MAX_SYMBOLS).contains(&symbols).then(|| length.div_ceil(symbols) as u16)?;
    Oti::with_block_length(
        Scheme::RaptorQ,
        length,
        size.checked_next_multiple_of(ALIGNMENT)?,
        symbols as u32,
    )
    .ok()
}
