//! What `doctor` hears of each sender, and whether a receiver on this host could use it.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::IpAddr;

use crate::auth::{self, Opener, SEAL_OVERHEAD, Secret, Trust};
use crate::base::text::Printable;
use crate::fec::{ObjectDecoder, Oti, Scheme};
use crate::net::ip_overhead;
use crate::wire::packet::{DATA_HEADER, Packet};
use crate::wire::{Encoding, InstanceId, Toi, Tsi, fdt};

/// The senders that are listed for each group and interface.
const MAX_SENDERS: usize = 50;

/// The largest FDT instance that is put together, and the most packets that it may take. Ours are a
/// packet or a few.
const MAX_INSTANCE_BYTES: u64 = 256 << 10;
const MAX_INSTANCE_PACKETS: u64 = 256;

/// The keys that a receiver would be given.
#[derive(Clone)]
pub(super) struct Keys {
    pub(super) secrets: Vec<Secret>,
    pub(super) trust: Option<Trust>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Traffic {
    Session(Tsi),
    /// FLUTE with this FEC Encoding ID, which we lack.
    Unsupported(u8),
    /// Sealed, and there is no secret to try.
    Sealed,
    /// Sealed with another secret than the one given.
    WrongSecret,
    /// FLUTE in the clear, although a secret was given.
    Unsealed,
    NotFlute,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Source {
    pub(super) address: IpAddr,
    pub(super) traffic: Traffic,
}

/// Why a receiver would refuse an FDT instance.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("{0}")]
    Distrusted(String),
    #[error("its list of files cannot be read: {0}")]
    Unreadable(String),
}

#[derive(Default)]
pub(super) struct Sender {
    pub(super) packets: u64,
    pub(super) bytes: u64,
    /// Whether a receiver would accept it. Nothing until an FDT instance is complete.
    pub(super) verdict: Option<Result<(), Refusal>>,
    /// The largest symbol that its instances announce, and the most data that a packet has held.
    announced_symbol: usize,
    largest_payload: usize,
    partial: Option<PartialInstance>,
}

/// The FDT instance that is being put together.
struct PartialInstance {
    instance: InstanceId,
    oti: Oti,
    decoder: ObjectDecoder,
    packets: u64,
}

/// All that one socket has heard.
pub(super) struct HeardSenders {
    opener: Option<Opener>,
    trust: Option<Trust>,
    senders: BTreeMap<Source, Sender>,
}

impl HeardSenders {
    pub(super) fn new(keys: Keys) -> Self {
        Self { opener: Opener::new(&keys.secrets), trust: keys.trust, senders: BTreeMap::new() }
    }

    pub(super) fn senders(&self) -> &BTreeMap<Source, Sender> {
        &self.senders
    }

    pub(super) fn hear(&mut self, address: IpAddr, datagram: &mut [u8]) {
        let length = datagram.len();
        let packet = open(self.opener.as_mut(), datagram);
        let traffic = match &packet {
            Ok(packet) => Traffic::Session(packet.tsi),
            Err(traffic) => *traffic,
        };
        let source = Source { address, traffic };
        if self.senders.len() >= MAX_SENDERS && !self.senders.contains_key(&source) {
            return;
        }
        let sender = self.senders.entry(source).or_default();
        sender.packets += 1;
        sender.bytes += length as u64;
        if let Ok(packet) = packet {
            sender.hear(&packet, self.trust.as_ref());
        }
    }

    /// The size of this sender's data packets, if it has announced some and none has come.
    pub(super) fn missing_packet_size(&self, source: Source) -> Option<usize> {
        let sender = self.senders.get(&source)?;
        let seal = if self.opener.is_some() { SEAL_OVERHEAD } else { 0 };
        let size = sender.announced_symbol + DATA_HEADER + seal + ip_overhead(source.address);
        (sender.largest_payload < sender.announced_symbol).then_some(size)
    }
}

/// The packet in a datagram, or what keeps a receiver from using it.
fn open<'a>(opener: Option<&mut Opener>, datagram: &'a mut [u8]) -> Result<Packet<'a>, Traffic> {
    let is_sealed = auth::is_sealed(datagram);
    let needs_seal = opener.is_some();
    let plain = match opener {
        Some(opener) if is_sealed => opener.open(datagram).ok_or(Traffic::WrongSecret)?.packet,
        None if is_sealed => return Err(Traffic::Sealed),
        _ => 0..datagram.len(),
    };
    let packet = Packet::parse(&datagram[plain]).map_err(|_| Traffic::NotFlute)?;
    if needs_seal && !is_sealed {
        return Err(Traffic::Unsealed);
    }
    if Scheme::from_encoding_id(packet.codepoint).is_none() {
        return Err(Traffic::Unsupported(packet.codepoint));
    }
    Ok(packet)
}

impl Sender {
    fn hear(&mut self, packet: &Packet<'_>, trust: Option<&Trust>) {
        let Some(scheme) = Scheme::from_encoding_id(packet.codepoint) else { return };
        if packet.toi != Some(Toi::FDT) {
            let payload = packet.payload(scheme).map_or(0, |(_, symbols)| symbols.len());
            self.largest_payload = self.largest_payload.max(payload);
            return;
        }
        let Some(document) = self.assemble(packet, scheme) else { return };
        let verdict = self.read(packet, &document, trust);
        // One instance that passes shows that the sender can be used, whatever else bears its address.
        if !matches!(self.verdict, Some(Ok(()))) {
            self.verdict = Some(verdict);
        }
    }

    /// Returns the FDT instance that this packet completes.
    fn assemble(&mut self, packet: &Packet<'_>, scheme: Scheme) -> Option<Vec<u8>> {
        let instance = packet.instance?;
        let oti = packet.oti(scheme)?.ok()?;
        if oti.transfer_length() > MAX_INSTANCE_BYTES || oti.source_symbols() > MAX_INSTANCE_PACKETS
        {
            return None;
        }
        self.partial.take_if(|partial| {
            partial.instance != instance
                || partial.oti != oti
                || partial.packets > 2 * MAX_INSTANCE_PACKETS
        });
        let partial = self.partial.get_or_insert_with(|| PartialInstance {
            instance,
            oti,
            decoder: ObjectDecoder::new(oti),
            packets: 0,
        });
        let (id, symbols) = packet.payload(scheme)?;
        partial.packets += 1;
        partial.decoder.push(id, symbols).ok()?;
        let mut complete = self.partial.take_if(|partial| partial.decoder.is_complete())?;
        complete.decoder.finish().ok()
    }

    fn read(
        &mut self,
        packet: &Packet<'_>,
        document: &[u8],
        trust: Option<&Trust>,
    ) -> Result<(), Refusal> {
        if let Some(trust) = trust {
            trust
                .verify(packet.tsi, document)
                .map_err(|why| Refusal::Distrusted(why.to_string()))?;
        }
        let unreadable =
            |reason: &str| Refusal::Unreadable(Printable(reason.as_bytes()).to_string());
        let encoding = packet.encoding.unwrap_or(Some(Encoding::Identity));
        let encoding =
            encoding.ok_or_else(|| unreadable("its content encoding is not supported"))?;
        let mut plain = Vec::new();
        let mut reader = encoding.decode(document).take(fdt::MAX_LENGTH as u64);
        reader.read_to_end(&mut plain).map_err(|_| unreadable("its compression is damaged"))?;
        let parsed = fdt::parse(&plain).map_err(|error| unreadable(&error.to_string()))?;
        if packet.time.and_then(|time| parsed.lifetime(time)).is_some_and(|seconds| seconds < 0) {
            return Err(unreadable("by the sender's own clock it has expired"));
        }
        for entry in parsed.entries.iter().flatten() {
            self.announced_symbol = self.announced_symbol.max(longest_symbol(entry).unwrap_or(0));
        }
        Ok(())
    }
}

/// The most data that a packet of this object is sure to hold.
fn longest_symbol(entry: &fdt::FileEntry) -> Option<usize> {
    let scheme = Scheme::from_encoding_id(entry.coding.encoding_id?)?;
    let oti = entry.coding.oti(scheme)?.ok()?;
    let length = oti.transfer_length();
    // No-Code's last symbol goes without its padding, and an empty file has no symbol.
    if scheme == Scheme::NoCode || length == 0 {
        return Some(length.min(oti.symbol_size() as u64) as usize);
    }
    Some(oti.symbol_size())
}
