//! Reading pcap and pcapng files, gzipped or not.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use flate2::bufread::MultiGzDecoder;
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::frame::{Datagram, FrameParser};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The largest block that can be read. Tools write frames of up to 256 KiB.
const BUFFER: usize = 4 << 20;
/// A pcapng section with more interfaces than this is taken to be damaged.
const MAX_INTERFACES: usize = 65_536;
/// A pcapng block has at least its type, and its length twice.
const MIN_BLOCK_BYTES: u32 = 12;
const MICROSECONDS: u64 = 1_000_000;
const NANOSECONDS: u64 = 1_000_000_000;

/// What was wrong with a capture that could be read.
#[derive(Default)]
pub(crate) struct Flaws {
    /// The file is cut off or damaged after the datagrams that were read.
    pub(crate) is_broken: bool,
    /// The frames of which the capture holds only the start.
    pub(crate) cut_frames: u64,
}

/// Hands each datagram to `visit`, until that returns false.
pub(crate) fn read(path: &Path, mut visit: impl FnMut(Datagram<'_>) -> bool) -> io::Result<Flaws> {
    let mut reader = pcap_parser::create_reader(BUFFER, open(path)?)
        .map_err(|_| io::Error::other("it is neither a pcap nor a pcapng file"))?;
    let mut section = Section::default();
    let mut parser = FrameParser::default();
    let mut flaws = Flaws::default();
    while !section.is_too_short(reader.data()) {
        match reader.next() {
            Ok((length, block)) => {
                if let Some(frame) = section.take(&block) {
                    flaws.cut_frames += u64::from(frame.is_cut);
                    let flow = parser.parse(frame.link, frame.time, frame.bytes, &mut visit);
                    if flow == ControlFlow::Break(()) {
                        return Ok(flaws);
                    }
                }
                reader.consume(length);
            }
            Err(PcapError::Eof) => return Ok(flaws),
            Err(PcapError::Incomplete(_)) => {
                if reader.refill().is_err() {
                    break;
                }
            }
            Err(_) => break,
        }
    }
    Ok(Flaws { is_broken: true, ..flaws })
}

/// Opens the file so that the first read has its whole header, even if it is a pipe or gzipped.
fn open(path: &Path) -> io::Result<impl Read + Send> {
    const HEADER_ROOM: u64 = 64 << 10;
    let mut file = BufReader::new(File::open(path)?);
    let mut input: Box<dyn Read + Send> = if file.fill_buf()?.starts_with(&GZIP_MAGIC) {
        Box::new(MultiGzDecoder::new(file))
    } else {
        Box::new(file)
    };
    let mut start = Vec::new();
    if let Err(error) = input.by_ref().take(HEADER_ROOM).read_to_end(&mut start)
        && start.is_empty()
    {
        return Err(error);
    }
    Ok(io::Cursor::new(start).chain(input))
}

struct Frame<'a> {
    link: Linktype,
    time: Duration,
    bytes: &'a [u8],
    is_cut: bool,
}

/// How the frames of one interface are to be read.
struct Interface {
    link: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Interface {
    fn time(&self, ticks: u64) -> Duration {
        let seconds = (ticks / self.ticks_per_second).saturating_add_signed(self.offset_seconds);
        let fraction = u128::from(ticks % self.ticks_per_second);
        let nanos = fraction * u128::from(NANOSECONDS) / u128::from(self.ticks_per_second);
        Duration::new(seconds, nanos as u32)
    }
}

/// What the earlier blocks of a pcapng section, or the header of a pcap file, have said.
#[derive(Default)]
struct Section {
    interfaces: Vec<Interface>,
    /// The time of the last frame, which stands in for frames that have none.
    time: Duration,
    /// Only a pcapng section says this.
    is_big_endian: Option<bool>,
}

impl Section {
    /// Whether the next block claims a length that none can have. The parser does not check that for
    /// every type of block, and then overflows.
    fn is_too_short(&self, unread: &[u8]) -> bool {
        let Some(is_big_endian) = self.is_big_endian else { return false };
        let Some(&length) = unread.get(4..).and_then(<[u8]>::first_chunk) else { return false };
        let length =
            if is_big_endian { u32::from_be_bytes(length) } else { u32::from_le_bytes(length) };
        length < MIN_BLOCK_BYTES
    }

    /// Takes the next block, and returns its frame if it has one.
    fn take<'a>(&mut self, block: &PcapBlockOwned<'a>) -> Option<Frame<'a>> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { NANOSECONDS } else { MICROSECONDS };
                let link = header.network;
                self.interfaces = vec![Interface { link, ticks_per_second, offset_seconds: 0 }];
                None
            }
            PcapBlockOwned::Legacy(packet) => {
                let whole_seconds =
                    u64::from(packet.ts_sec) * self.interfaces.first()?.ticks_per_second;
                let ticks = whole_seconds + u64::from(packet.ts_usec);
                self.frame(0, Some(ticks), packet.data, packet.origlen)
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                self.is_big_endian = Some(header.big_endian());
                self.interfaces.clear();
                None
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
                if self.interfaces.len() < MAX_INTERFACES {
                    self.interfaces.push(Interface {
                        link: description.linktype,
                        ticks_per_second: description.ts_resolution().unwrap_or(MICROSECONDS),
                        offset_seconds: description.ts_offset(),
                    });
                }
                None
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
                let bytes = packet.data.get(..packet.caplen as usize)?;
                self.frame(packet.if_id as usize, Some(ticks), bytes, packet.origlen)
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                self.frame(0, None, packet.data, packet.origlen)
            }
            PcapBlockOwned::NG(_) => None,
        }
    }

    fn frame<'a>(
        &mut self,
        interface: usize,
        ticks: Option<u64>,
        bytes: &'a [u8],
        length_on_wire: u32,
    ) -> Option<Frame<'a>> {
        let interface = self.interfaces.get(interface)?;
        if let Some(ticks) = ticks {
            self.time = interface.time(ticks);
        }
        let is_cut = bytes.len() < length_on_wire as usize;
        Some(Frame { link: interface.link, time: self.time, bytes, is_cut })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_that_is_shorter_than_its_own_header_is_damage_in_either_byte_order() {
        // With a length of 16, this is a whole block in which macOS names a process.
        let process_block = |length| [0x8000_0001, length, 1, length];
        for to_bytes in [u32::to_le_bytes, u32::to_be_bytes] {
            for length in (0..MIN_BLOCK_BYTES).chain([16]) {
                let section = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 0x0001_0001, u32::MAX, u32::MAX, 28];
                let words = section.into_iter().chain(process_block(length));
                let file = tempfile::NamedTempFile::new().unwrap();
                std::fs::write(&file, words.flat_map(to_bytes).collect::<Vec<u8>>()).unwrap();
                let flaws = read(file.path(), |_| true).unwrap();
                assert_eq!(flaws.is_broken, length < MIN_BLOCK_BYTES, "{length}");
            }
        }
    }
}
