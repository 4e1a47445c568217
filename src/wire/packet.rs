//! ALC packets (RFC 5775): an LCT header (RFC 5651), a FEC payload ID and symbols.

use super::{Encoding, InstanceId, Toi, Tsi};
use crate::base::Fields;
use crate::fec::{self, Oti, PayloadId, Scheme};

const EXT_TIME: u8 = 2;
const EXT_FTI: u8 = 64;
const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;

/// Our header and payload ID, without extensions.
pub(crate) const DATA_HEADER: usize = 20;
/// What EXT_FTI adds.
pub(crate) const OTI_EXTENSION: usize = 16;
/// Our header and payload ID with EXT_FDT, EXT_FTI and EXT_TIME.
pub(crate) const FDT_HEADER: usize = DATA_HEADER + 4 + OTI_EXTENSION + 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("the packet is cut short")]
    Truncated,
    #[error("it is not an ALC packet of version 1")]
    Version,
    #[error("a header extension is damaged")]
    Extension,
}

/// A packet from any FLUTE sender, of version 1 or 2.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    pub(crate) tsi: Tsi,
    /// Absent only in a packet that does nothing but close the session.
    pub(crate) toi: Option<Toi>,
    /// The FEC Encoding ID (RFC 6726 §5).
    pub(crate) codepoint: u8,
    pub(crate) closes_session: bool,
    pub(crate) instance: Option<InstanceId>,
    /// The FLUTE version in EXT_FDT.
    pub(crate) flute_version: Option<u8>,
    /// From EXT_CENC, which is `Some(None)` if it names an encoding that we lack.
    pub(crate) encoding: Option<Option<Encoding>>,
    /// The sender's clock as an NTP timestamp.
    pub(crate) time: Option<u64>,
    fti: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        // RFC 3451's T and R flags each add a word. RFC 5651 reserves those bits and has receivers
        // ignore them, so they count only where the header makes sense with them.
        let legacy_words = bytes.get(1).map_or(0, |flags| (flags & 0b1100).count_ones() as usize);
        match Self::parse_with(bytes, legacy_words) {
            Err(_) if legacy_words > 0 => Self::parse_with(bytes, 0),
            result => result,
        }
    }

    /// RFC 5651 §5.1.
    fn parse_with(bytes: &'a [u8], legacy_words: usize) -> Result<Self, Malformed> {
        let &[first, flags, words, codepoint] = bytes.first_chunk().ok_or(Malformed::Truncated)?;
        let half_word = usize::from(flags >> 4 & 1) * 2;
        let tsi_length = usize::from(flags >> 7) * 4 + half_word;
        let toi_length = usize::from(flags >> 5 & 3) * 4 + half_word;
        if first >> 4 != 1 || tsi_length == 0 {
            return Err(Malformed::Version);
        }
        let (header, body) =
            bytes.split_at_checked(4 * usize::from(words)).ok_or(Malformed::Truncated)?;
        let mut fields = Fields(header);
        let mut number = |length| {
            let octets = fields.bytes(length).ok_or(Malformed::Truncated)?;
            Ok(octets.iter().fold(0u128, |number, &octet| number << 8 | u128::from(octet)))
        };
        number(4)?;
        number(4 + 4 * usize::from(first >> 2 & 3))?; // Congestion control, which we lack.
        let (tsi, toi) = (Tsi(number(tsi_length)? as u64), Toi(number(toi_length)?));
        number(4 * legacy_words)?;
        let mut packet = Self {
            tsi,
            toi: (toi_length > 0).then_some(toi),
            codepoint,
            closes_session: flags & 2 != 0,
            instance: None,
            flute_version: None,
            encoding: None,
            time: None,
            fti: None,
            body,
        };
        while !fields.0.is_empty() {
            packet.read_extension(&mut fields).ok_or(Malformed::Extension)?;
        }
        Ok(packet)
    }

    /// RFC 5651 §5.2. Unknown extensions are skipped.
    fn read_extension(&mut self, fields: &mut Fields<'a>) -> Option<()> {
        let kind = fields.u8()?;
        let length = if kind < 128 { (4 * usize::from(fields.u8()?)).checked_sub(2)? } else { 3 };
        let content = fields.bytes(length)?;
        match (kind, content) {
            (EXT_FDT, &[a, b, c]) if matches!(a >> 4, 1 | 2) => {
                self.instance = Some(InstanceId::wrapping(u32::from_be_bytes([0, a, b, c])));
                self.flute_version = Some(a >> 4);
            }
            (EXT_CENC, &[code, ..]) => self.encoding = Some(Encoding::from_code(code)),
            (EXT_FTI, _) => self.fti = Some(content),
            (EXT_TIME, &[flags, _, ref values @ ..]) if flags & 0x80 != 0 => {
                let mut values = Fields(values);
                let seconds = values.u32()?;
                let fraction = if flags & 0x40 != 0 { values.u32()? } else { 0 };
                self.time = Some(u64::from(seconds) << 32 | u64::from(fraction));
            }
            _ => {}
        }
        Some(())
    }

    /// Whether there is nothing after the header, which RFC 5775 §4.1 allows.
    pub(crate) fn is_bare(&self) -> bool {
        self.body.is_empty()
    }

    /// The payload ID and the symbols after it.
    pub(crate) fn payload(&self, scheme: Scheme) -> Option<(PayloadId, &'a [u8])> {
        let (&id, symbols) = self.body.split_first_chunk()?;
        Some((PayloadId::from_bytes(scheme, id), symbols))
    }

    /// The OTI in EXT_FTI, if there is one.
    pub(crate) fn oti(&self, scheme: Scheme) -> Option<Result<Oti, fec::Error>> {
        // RaptorQ's twelve octets are padded to the extension's word boundary.
        let unpadded = |fti: &'a [u8]| {
            if scheme == Scheme::RaptorQ { fti.get(..12).unwrap_or(fti) } else { fti }
        };
        self.fti.map(|fti| Oti::from_bytes(scheme, unpadded(fti)))
    }
}

/// The header of our packets for one object: FLUTE version 2 with a 32-bit TSI and TOI.
#[derive(Clone)]
pub(crate) struct Header {
    bytes: Vec<u8>,
    scheme: Scheme,
}

impl Header {
    pub(crate) fn new(tsi: Tsi, toi: Toi, scheme: Scheme) -> Self {
        let mut bytes = Vec::with_capacity(FDT_HEADER);
        bytes.extend([0x10, 0xa0, 4, scheme.encoding_id(), 0, 0, 0, 0]);
        bytes.extend((tsi.0 as u32).to_be_bytes());
        bytes.extend((toi.0 as u32).to_be_bytes());
        Self { bytes, scheme }
    }

    /// The whole packet that closes a session, which has no TOI (RFC 6726 §3.1).
    pub(crate) fn close_packet(tsi: Tsi) -> Vec<u8> {
        [[0x10, 0x82, 3, 0], [0; 4], (tsi.0 as u32).to_be_bytes()].concat()
    }

    pub(crate) fn with_instance(self, id: InstanceId) -> Self {
        self.extended(&(u32::from(EXT_FDT) << 24 | 2 << 20 | id.0).to_be_bytes())
    }

    pub(crate) fn with_oti(self, oti: &Oti) -> Self {
        let oti = oti.to_bytes();
        self.extended(&[&[EXT_FTI, (oti.len() + 2).div_ceil(4) as u8], &oti[..]].concat())
    }

    pub(crate) fn with_time(self, ntp: u64) -> Self {
        self.extended(&[&[EXT_TIME, 3, 0xc0, 0], &ntp.to_be_bytes()[..]].concat())
    }

    fn extended(mut self, extension: &[u8]) -> Self {
        self.bytes.extend(extension);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        self.bytes[2] = (self.bytes.len() / 4) as u8;
        self
    }

    /// Appends the header and the payload ID, after which the symbol belongs.
    pub(crate) fn write(&self, id: PayloadId, packet: &mut Vec<u8>) {
        packet.extend_from_slice(&self.bytes);
        packet.extend(id.to_bytes(self.scheme).expect("the schedule keeps to the scheme's IDs"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_fdt_header_is_as_the_rfcs_draw_it() {
        let oti = Oti::with_block_length(Scheme::NoCode, 5, 1400, 1).unwrap();
        let header = Header::new(Tsi(0x0102_0304), Toi::FDT, Scheme::NoCode);
        let header =
            header.with_instance(InstanceId::wrapping(7)).with_oti(&oti).with_time(9 << 32 | 1);
        let mut bytes = Vec::new();
        header.write(PayloadId { sbn: 0, esi: 0 }, &mut bytes);
        let words: [u32; FDT_HEADER / 4] = [
            0x10a0_0c00,
            0,
            0x0102_0304,
            0,
            0xc020_0007,
            0x4004_0000,
            5,
            1400,
            1,
            0x0203_c000,
            9,
            1,
            0,
        ];
        assert_eq!(bytes, words.map(u32::to_be_bytes).concat());

        let packet = Packet::parse(&bytes).unwrap();
        assert_eq!((packet.instance, packet.time), (Some(InstanceId(7)), Some(9 << 32 | 1)));
        assert_eq!(packet.oti(Scheme::NoCode), Some(Ok(oti)));
        assert!((0..FDT_HEADER - 4).all(|length| Packet::parse(&bytes[..length]).is_err()));
    }

    #[test]
    fn every_width_of_every_field_parses_in_both_versions() {
        for bits in 0..128u8 {
            let [c, s, o, h, legacy] =
                [bits & 3, bits >> 2 & 1, bits >> 3 & 3, bits >> 5 & 1, bits >> 6];
            let (tsi, toi) = (usize::from(4 * s + 2 * h), usize::from(4 * o + 2 * h));
            let mut bytes = vec![0x10 | c << 2, s << 7 | o << 5 | h << 4 | (legacy * 0b1100), 0, 6];
            bytes.extend(vec![0xcc; 4 + 4 * usize::from(c)]);
            bytes.extend(vec![0xff; tsi + toi]);
            bytes.extend(vec![0; 8 * usize::from(legacy)]);
            bytes.extend([77, 2, 1, 2, 3, 4, 5, 6, 200, 1, 2, 3, EXT_CENC, 3, 0, 0]);
            bytes[2] = (bytes.len() / 4) as u8;
            bytes.extend([1, 0, 0, 2, b'x']);
            let Ok(packet) = Packet::parse(&bytes) else {
                assert_eq!(tsi, 0, "only a packet without a TSI is refused");
                continue;
            };
            assert_eq!(packet.tsi, Tsi((1 << (8 * tsi)) - 1));
            assert_eq!(packet.toi, (toi > 0).then_some(Toi((1 << (8 * toi)) - 1)));
            assert_eq!(packet.encoding, Some(Some(Encoding::Gzip)));
            assert_eq!(
                packet.payload(Scheme::RaptorQ),
                Some((PayloadId { sbn: 1, esi: 2 }, &b"x"[..]))
            );
        }
    }

    #[test]
    fn an_extension_of_no_length_is_refused() {
        let bytes = [0x10, 0x10, 4, 0, 0, 0, 0, 0, 0, 1, 0, 1, 77, 0, 0, 0];
        assert_eq!(Packet::parse(&bytes), Err(Malformed::Extension));
    }
}
