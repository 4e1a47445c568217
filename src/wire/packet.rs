//! ALC packets (RFC 5775): an LCT header (RFC 5651), a FEC payload ID and symbols.
//!
//! The header starts with these two octets (RFC 5651 §5.1), then its length in words and the
//! codepoint. C, S, O and H give the widths of the fields that follow.
//!
//! ```text
//! | V (4 bits) | C (2) | PSI (2) |   | S | O (2) | H | T | R | A | B |
//! ```

use super::report::ReportId;
use super::{Encoding, InstanceId, Toi, Tsi};
use crate::base::Fields;
use crate::fec::{self, Oti, PayloadId, Scheme};

/// The header and its extensions are measured in words of this many octets.
const WORD: usize = 4;

const LCT_VERSION: u8 = 1;
/// The version that we send. Version 1 is read as well.
const FLUTE_VERSION: u8 = 2;

/// S: the TSI has a full word.
const TSI_WORD: u8 = 0b1000_0000;
/// O: the two bits from this one up count the TOI's full words.
const TOI_WORDS_SHIFT: u8 = 5;
/// H: the TSI and the TOI each have half a word more.
const HALF_WORD: u8 = 0b0001_0000;
/// T and R: in RFC 3451, each adds a word with a time in it.
const LEGACY_TIMES: u8 = 0b0000_1100;
/// A: the session ends.
const CLOSE_SESSION: u8 = 0b0000_0010;

/// The octet that holds the header's length in words.
const HEADER_LENGTH_OFFSET: usize = 2;

/// The congestion control information (CCI) starts at this octet.
const CCI_OFFSET: usize = WORD;

const EXT_TIME: u8 = 2;
const EXT_FTI: u8 = 64;
/// This extension of our own lists the reports that a sender acknowledges.
const EXT_ACK: u8 = 100;
/// This one lists the reports whose receivers are to leave the group.
const EXT_LEAVE: u8 = 101;
const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;
/// Extensions from this type up are one word long, and have no length field.
const FIRST_FIXED_EXTENSION: u8 = 128;
/// The others start with an octet for their type and one for their length.
const EXTENSION_PREFIX: usize = 2;

/// EXT_TIME has the seconds of the sender's clock (RFC 5651 §5.2.2).
const SCT_HIGH: u8 = 0b1000_0000;
/// EXT_TIME has the fraction of a second too.
const SCT_LOW: u8 = 0b0100_0000;

/// RaptorQ's OTI has this many octets, which EXT_FTI pads to a word boundary.
const RAPTORQ_OTI_LENGTH: usize = 12;

/// The length of our header and payload ID, without extensions.
pub(crate) const DATA_HEADER: usize = 5 * WORD;
/// The length of our EXT_FTI.
pub(crate) const OTI_EXTENSION: usize = 4 * WORD;
const FDT_EXTENSION: usize = WORD;
const TIME_EXTENSION: usize = 3 * WORD;
/// The length of our header and payload ID with EXT_FDT, EXT_FTI and EXT_TIME.
pub(crate) const FDT_HEADER: usize = DATA_HEADER + FDT_EXTENSION + OTI_EXTENSION + TIME_EXTENSION;
/// This is the largest UDP payload over IPv4 on plain Ethernet.
pub(crate) const ETHERNET_PAYLOAD: usize = 1472;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("the packet is cut short")]
    Truncated,
    #[error("it is not an ALC packet of version 1")]
    Version,
    #[error("a header extension is damaged")]
    Extension,
}

/// What a sender says to the receivers of some reports, in a packet that has no TOI and no body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reply {
    /// The final report has come, and need not be repeated.
    Ack,
    /// The receiver is too slow for the group, and is to ask for a channel of its own.
    LeaveGroup,
}

/// The encoding that EXT_CENC names, or nothing if it is one that we lack.
pub(crate) type DeclaredEncoding = Option<Encoding>;

/// A packet from any FLUTE sender, of version 1 or 2.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Packet<'a> {
    /// The first word of the CCI, in which a sender that is in feedback mode numbers its packets.
    pub(crate) sequence: u32,
    pub(crate) tsi: Tsi,
    /// A packet that only closes the session or replies to reports has no TOI.
    pub(crate) toi: Option<Toi>,
    /// The FEC Encoding ID (RFC 6726 §5).
    pub(crate) codepoint: u8,
    pub(crate) closes_session: bool,
    /// The FDT instance in EXT_FDT.
    pub(crate) instance: Option<InstanceId>,
    /// The FLUTE version in EXT_FDT.
    pub(crate) flute_version: Option<u8>,
    /// The content of EXT_CENC.
    pub(crate) encoding: Option<DeclaredEncoding>,
    /// The sender's clock in EXT_TIME, as an NTP timestamp.
    pub(crate) time: Option<u64>,
    /// The content of EXT_FTI, which cannot be read until the scheme is known.
    fti: Option<&'a [u8]>,
    /// The content of EXT_ACK or EXT_LEAVE.
    replies: Option<(Reply, &'a [u8])>,
    /// All that follows the header.
    body: &'a [u8],
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        // RFC 5651 reserves the T and R bits and has receivers ignore them, so they count only where
        // the header makes sense with them.
        let flags = bytes.get(1).copied().unwrap_or(0);
        let legacy_words = (flags & LEGACY_TIMES).count_ones() as usize;
        match Self::parse_with(bytes, legacy_words) {
            Err(_) if legacy_words > 0 => Self::parse_with(bytes, 0),
            result => result,
        }
    }

    /// Reads the header of RFC 5651 §5.1, with `legacy_words` more words after the TOI.
    fn parse_with(bytes: &'a [u8], legacy_words: usize) -> Result<Self, Malformed> {
        let &[first, flags, words, codepoint] = bytes.first_chunk().ok_or(Malformed::Truncated)?;
        let version = first >> 4;
        let widths = FieldWidths::new(first, flags);
        if version != LCT_VERSION || widths.tsi == 0 {
            return Err(Malformed::Version);
        }
        let header_length = WORD * usize::from(words);
        let (header, body) = bytes.split_at_checked(header_length).ok_or(Malformed::Truncated)?;

        let mut fields = Fields(header);
        let mut take = |length| fields.bytes(length).ok_or(Malformed::Truncated);
        let _first_word = take(WORD)?;
        let congestion_control = take(widths.congestion_control)?;
        let tsi = Tsi(big_endian(take(widths.tsi)?) as u64);
        let toi = Toi(big_endian(take(widths.toi)?));
        let _legacy_times = take(WORD * legacy_words)?;

        let mut packet = Self {
            sequence: big_endian(&congestion_control[..WORD]) as u32,
            tsi,
            toi: (widths.toi > 0).then_some(toi),
            codepoint,
            closes_session: flags & CLOSE_SESSION != 0,
            instance: None,
            flute_version: None,
            encoding: None,
            time: None,
            fti: None,
            replies: None,
            body,
        };
        while !fields.0.is_empty() {
            let extension = Extension::read(&mut fields).ok_or(Malformed::Extension)?;
            packet.apply(extension)?;
        }
        Ok(packet)
    }

    /// Unknown extensions are skipped, as RFC 5651 §5.2 asks.
    fn apply(&mut self, extension: Extension<'a>) -> Result<(), Malformed> {
        match (extension.kind, extension.content) {
            (EXT_FDT, &[high, middle, low]) => {
                // Four bits of version come before the twenty of the ID (RFC 6726 §3.4.1).
                let version = high >> 4;
                if (1..=FLUTE_VERSION).contains(&version) {
                    let number = u32::from_be_bytes([0, high, middle, low]);
                    self.instance = Some(InstanceId::wrapping(number));
                    self.flute_version = Some(version);
                }
            }
            (EXT_CENC, &[code, ..]) => self.encoding = Some(Encoding::from_code(code)),
            (EXT_FTI, content) => self.fti = Some(content),
            (EXT_ACK, content) => self.replies = Some((Reply::Ack, content)),
            (EXT_LEAVE, content) => self.replies = Some((Reply::LeaveGroup, content)),
            (EXT_TIME, &[flags, _, ref values @ ..]) if flags & SCT_HIGH != 0 => {
                self.time = Some(sender_time(flags, values).ok_or(Malformed::Extension)?);
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn has_replies(&self) -> bool {
        self.replies.is_some()
    }

    /// The reports that this packet gives such a reply to.
    pub(crate) fn replied_to(&self, reply: Reply) -> impl Iterator<Item = ReportId> {
        let list = self.replies.filter(|&(kind, _)| kind == reply);
        let mut fields = Fields(list.map_or(&[], |(_, reports)| reports));
        std::iter::from_fn(move || ReportId::read(&mut fields))
    }

    /// Whether there is nothing after the header, which RFC 5775 §4.1 allows.
    pub(crate) fn is_bare(&self) -> bool {
        self.body.is_empty()
    }

    /// Returns the payload ID and the symbols after it.
    pub(crate) fn payload(&self, scheme: Scheme) -> Option<(PayloadId, &'a [u8])> {
        let (&id, symbols) = self.body.split_first_chunk()?;
        Some((PayloadId::from_bytes(scheme, id), symbols))
    }

    /// Returns the OTI in EXT_FTI, if the packet has that extension.
    pub(crate) fn oti(&self, scheme: Scheme) -> Option<Result<Oti, fec::Error>> {
        let padded = self.fti?;
        let bytes = match scheme {
            Scheme::RaptorQ => padded.get(..RAPTORQ_OTI_LENGTH).unwrap_or(padded),
            _ => padded,
        };
        Some(Oti::from_bytes(scheme, bytes))
    }
}

/// The octets in each of the header's fields whose width varies.
struct FieldWidths {
    congestion_control: usize,
    tsi: usize,
    toi: usize,
}

impl FieldWidths {
    /// The arguments are the header's first two octets.
    fn new(first: u8, flags: u8) -> Self {
        const TWO_BITS: u8 = 0b11;
        let congestion_words = 1 + usize::from(first >> 2 & TWO_BITS);
        let tsi_words = usize::from(flags & TSI_WORD != 0);
        let toi_words = usize::from(flags >> TOI_WORDS_SHIFT & TWO_BITS);
        let half_word = if flags & HALF_WORD != 0 { WORD / 2 } else { 0 };
        Self {
            congestion_control: WORD * congestion_words,
            tsi: WORD * tsi_words + half_word,
            toi: WORD * toi_words + half_word,
        }
    }
}

/// A header extension (RFC 5651 §5.2).
struct Extension<'a> {
    kind: u8,
    content: &'a [u8],
}

impl<'a> Extension<'a> {
    /// Returns nothing if its length is zero or reaches beyond the header.
    fn read(fields: &mut Fields<'a>) -> Option<Self> {
        let kind = fields.u8()?;
        let length = if kind < FIRST_FIXED_EXTENSION {
            let words = usize::from(fields.u8()?);
            (WORD * words).checked_sub(EXTENSION_PREFIX)?
        } else {
            WORD - 1
        };
        Some(Self { kind, content: fields.bytes(length)? })
    }
}

fn big_endian(octets: &[u8]) -> u128 {
    octets.iter().fold(0, |number, &octet| number << 8 | u128::from(octet))
}

/// Reads the NTP timestamp at the start of EXT_TIME's values.
fn sender_time(flags: u8, values: &[u8]) -> Option<u64> {
    let mut values = Fields(values);
    let seconds = values.u32()?;
    let fraction = if flags & SCT_LOW != 0 { values.u32()? } else { 0 };
    Some(u64::from(seconds) << 32 | u64::from(fraction))
}

/// The header of our packets for one object: FLUTE version 2 with a 32-bit TSI and TOI.
#[derive(Clone)]
pub(crate) struct Header {
    bytes: Vec<u8>,
    scheme: Scheme,
}

impl Header {
    pub(crate) fn new(tsi: Tsi, toi: Toi, scheme: Scheme) -> Self {
        let flags = TSI_WORD | 1 << TOI_WORDS_SHIFT;
        let mut bytes = start_header(flags, scheme.encoding_id(), tsi);
        append_words(&mut bytes, &(toi.0 as u32).to_be_bytes());
        Self { bytes, scheme }
    }

    /// Makes the packet that closes a session, which has no TOI and no body (RFC 6726 §3.1).
    pub(crate) fn close_packet(tsi: Tsi) -> Vec<u8> {
        let codepoint = 0;
        start_header(TSI_WORD | CLOSE_SESSION, codepoint, tsi)
    }

    /// How many reports a packet of this size can reply to. The header's length has one octet.
    pub(crate) fn max_replies(packet_size: usize) -> usize {
        (packet_size.min(WORD * usize::from(u8::MAX)) - DATA_HEADER) / ReportId::LENGTH
    }

    /// Makes a packet that replies to reports. It has no TOI and no body, so other receivers ignore it.
    pub(crate) fn reply_packet(tsi: Tsi, reply: Reply, reports: &[ReportId]) -> Vec<u8> {
        let words = (EXTENSION_PREFIX + reports.len() * ReportId::LENGTH).div_ceil(WORD);
        let kind = match reply {
            Reply::Ack => EXT_ACK,
            Reply::LeaveGroup => EXT_LEAVE,
        };
        let mut extension = vec![kind, words as u8];
        for report in reports {
            report.write(&mut extension);
        }
        let codepoint = 0;
        let mut packet = start_header(TSI_WORD, codepoint, tsi);
        append_words(&mut packet, &extension);
        packet
    }

    pub(crate) fn with_instance(self, id: InstanceId) -> Self {
        let [_, high, middle, low] = id.number().to_be_bytes();
        self.with_extension(&[EXT_FDT, FLUTE_VERSION << 4 | high, middle, low])
    }

    pub(crate) fn with_oti(self, oti: &Oti) -> Self {
        let content = oti.to_bytes();
        let words = (EXTENSION_PREFIX + content.len()).div_ceil(WORD);
        let mut extension = vec![EXT_FTI, words as u8];
        extension.extend_from_slice(&content);
        self.with_extension(&extension)
    }

    pub(crate) fn with_time(self, ntp: u64) -> Self {
        let words = TIME_EXTENSION / WORD;
        let mut extension = vec![EXT_TIME, words as u8, SCT_HIGH | SCT_LOW, 0];
        extension.extend(ntp.to_be_bytes());
        self.with_extension(&extension)
    }

    fn with_extension(mut self, extension: &[u8]) -> Self {
        append_words(&mut self.bytes, extension);
        self
    }

    /// Appends the header and the payload ID, after which the symbol belongs.
    pub(crate) fn write(&self, id: PayloadId, packet: &mut Vec<u8>) {
        packet.extend_from_slice(&self.bytes);
        packet.extend(id.to_bytes(self.scheme).expect("the schedule keeps to the scheme's IDs"));
    }
}

/// Writes a sequence number to the CCI of one of our packets.
pub(crate) fn set_sequence(packet: &mut [u8], sequence: u32) {
    packet[CCI_OFFSET..CCI_OFFSET + WORD].copy_from_slice(&sequence.to_be_bytes());
}

/// Makes a header that ends with its TSI.
fn start_header(flags: u8, codepoint: u8, tsi: Tsi) -> Vec<u8> {
    const NO_CONGESTION_CONTROL: [u8; WORD] = [0; WORD];
    let mut header = Vec::with_capacity(FDT_HEADER);
    header.extend([LCT_VERSION << 4, flags, 0, codepoint]);
    header.extend(NO_CONGESTION_CONTROL);
    append_words(&mut header, &(tsi.0 as u32).to_be_bytes());
    header
}

/// Adds a field to the header, pads it to a word boundary, and updates the header's length.
fn append_words(header: &mut Vec<u8>, field: &[u8]) {
    header.extend_from_slice(field);
    header.resize(header.len().next_multiple_of(WORD), 0);
    header[HEADER_LENGTH_OFFSET] = (header.len() / WORD) as u8;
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
        assert_eq!(
            (packet.instance, packet.time),
            (Some(InstanceId::wrapping(7)), Some(9 << 32 | 1))
        );
        assert_eq!(packet.oti(Scheme::NoCode), Some(Ok(oti)));
        assert!((0..FDT_HEADER - 4).all(|length| Packet::parse(&bytes[..length]).is_err()));
    }

    #[test]
    fn every_width_of_every_field_parses_in_both_versions() {
        for bits in 0..128u8 {
            // The letters are those of RFC 5651 §5.1.
            let c = bits & 3;
            let s = bits >> 2 & 1;
            let o = bits >> 3 & 3;
            let h = bits >> 5 & 1;
            let legacy = bits >> 6;
            let tsi = usize::from(4 * s + 2 * h);
            let toi = usize::from(4 * o + 2 * h);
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
