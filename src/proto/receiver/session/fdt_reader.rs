//! From one session's FDT packets to instances that are complete, trusted and current.

use std::collections::{HashMap, VecDeque};
use std::io::Read;
use std::time::Duration;

use super::assembly::{Assembly, Step};
use super::limits;
use super::refusal::FdtRefusal;
use crate::auth::Trust;
use crate::base::digest::Tag;
use crate::base::time::{Now, Wall};
use crate::fec::Scheme;
use crate::proto::receiver::transfer::description::{Arrival, Novelty, UnsupportedScheme};
use crate::wire::fdt::{self, Fdt};
use crate::wire::packet::Packet;
use crate::wire::{Encoding, InstanceId};

/// An instance that has not changed is read again after this long. That mends whatever was dropped
/// for want of room.
const REREAD: Duration = Duration::from_secs(5);
/// Beyond this many instances, only those that were read lately are remembered.
const MAX_REMEMBERED: usize = 32_768;
/// Remembering an instance takes this much memory.
const REMEMBERED_BYTES: usize = 96;

#[derive(Default)]
pub(crate) struct FdtReader {
    /// The instance that had the last packet is first.
    assemblies: VecDeque<Assembly>,
    remembered: HashMap<InstanceId, Remembered>,
    /// The latest instance that has been accepted.
    newest: Option<InstanceId>,
}

#[derive(Clone, Copy)]
struct Remembered {
    content: Tag,
    last_read: Duration,
    date: Wall,
}

/// An instance that has been accepted.
pub(crate) struct Instance {
    pub(crate) fdt: Fdt,
    pub(crate) arrival: Arrival,
}

pub(crate) enum Error {
    /// The packet does not fit its instance.
    Invalid,
    Refused(FdtRefusal),
}

impl From<FdtRefusal> for Error {
    fn from(refusal: FdtRefusal) -> Self {
        Self::Refused(refusal)
    }
}

impl FdtReader {
    pub(crate) fn has_accepted_any(&self) -> bool {
        self.newest.is_some()
    }

    /// The memory that this takes, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        let assemblies: usize = self.assemblies.iter().map(Assembly::bytes).sum();
        assemblies + REMEMBERED_BYTES * self.remembered.len()
    }

    /// Has every instance read again when it next comes.
    pub(crate) fn forget_instances(&mut self) {
        self.remembered.clear();
    }

    pub(crate) fn forget_assemblies(&mut self) {
        self.assemblies.clear();
    }

    /// Returns the instance that this packet completes, unless that was read lately. Our own sender
    /// dates its files itself, so with `is_ours` the order of instances is not looked at.
    pub(crate) fn handle_packet(
        &mut self,
        now: Now,
        id: InstanceId,
        packet: &Packet<'_>,
        trust: Option<&Trust>,
        is_ours: bool,
    ) -> Result<Option<Instance>, Error> {
        let Some(document) = self.assemble(id, packet)? else { return Ok(None) };
        let content = Tag::of(&[&document]);
        let (novelty, date) = match self.remembered.get(&id) {
            Some(known) if known.content != content => (Novelty::ReusedId, None),
            Some(known) if now.elapsed < known.last_read + REREAD => return Ok(None),
            Some(known) => (Novelty::Repeated, Some(known.date)),
            None => (Novelty::FirstHeard, None),
        };
        let date = date.or_else(|| self.date_if_late(id, is_ours)).unwrap_or(now.wall);
        if self.remembered.len() >= MAX_REMEMBERED {
            self.remembered.retain(|_, known| now.elapsed < known.last_read + REREAD);
        }
        self.remembered.insert(id, Remembered { content, last_read: now.elapsed, date });

        let signer = trust
            .map(|trust| trust.verify(packet.tsi, &document))
            .transpose()
            .map_err(FdtRefusal::from)?;
        let fdt = read(packet, document, signer.is_some())?;
        // Without EXT_TIME the sender's clock is unknown, and ours must not stand in for it.
        let lifetime = packet.time.and_then(|time| fdt.lifetime(time));
        let seconds = lifetime.map(u64::try_from).transpose().map_err(|_| FdtRefusal::Expired)?;
        let expires = seconds.map(|seconds| now.elapsed + Duration::from_secs(seconds + 1));
        if self.newest.is_none_or(|newest| id.after(newest) > 0) {
            self.newest = Some(id);
        }
        let arrival =
            Arrival { instance: id, novelty, sender_time: packet.time, expires, date, signer };
        Ok(Some(Instance { fdt, arrival }))
    }

    /// Of two files with one name, that in the later instance is the newer (RFC 6726 §3.4.2). So an
    /// instance that is heard late is dated just before those that follow it.
    fn date_if_late(&self, id: InstanceId, is_ours: bool) -> Option<Wall> {
        if is_ours || self.newest?.after(id) <= 0 {
            return None;
        }
        let later = self.remembered.iter().filter(|(other, _)| other.after(id) > 0);
        later.map(|(_, known)| Wall(known.date.0.saturating_sub(1))).min()
    }

    /// Returns the instance's bytes if this packet completes them.
    fn assemble(&mut self, id: InstanceId, packet: &Packet<'_>) -> Result<Option<Vec<u8>>, Error> {
        let scheme = Scheme::from_encoding_id(packet.codepoint)
            .ok_or(FdtRefusal::Scheme(UnsupportedScheme(packet.codepoint)))?;
        let oti = packet.oti(scheme).transpose().map_err(|_| Error::Invalid)?;
        let (payload_id, payload) = packet.payload(scheme).ok_or(Error::Invalid)?;
        let position = self.assemblies.iter().position(|assembly| assembly.takes(id, oti));
        let mut assembly = match position.and_then(|position| self.assemblies.remove(position)) {
            Some(assembly) => assembly,
            None => Assembly::new(id, oti.ok_or(Error::Invalid)?).ok_or(FdtRefusal::TooLarge)?,
        };
        let result = match assembly.add(payload_id, payload) {
            Step::Complete(document) => return Ok(Some(document)),
            Step::Abandoned => return Ok(None),
            Step::Invalid => Err(Error::Invalid),
            Step::Waiting => Ok(None),
        };
        self.assemblies.truncate(limits::ASSEMBLIES - 1);
        self.assemblies.push_front(assembly);
        result
    }
}

fn read(packet: &Packet<'_>, document: Vec<u8>, is_signed: bool) -> Result<Fdt, FdtRefusal> {
    // Our instances are never compressed, and no signature covers the header that would say so.
    let encoding = packet.encoding.filter(|_| !is_signed).unwrap_or(Some(Encoding::Identity));
    let document = expand(encoding.ok_or(FdtRefusal::UnknownEncoding)?, document)?;
    let mut fdt = fdt::parse(&document)?;
    // Only in version 2 does a complete instance list every file (RFC 6726 §3.4.2). In version 1,
    // earlier instances that we have missed may list others.
    fdt.complete &= packet.flute_version == Some(2);
    Ok(fdt)
}

/// Removes the content encoding.
fn expand(encoding: Encoding, document: Vec<u8>) -> Result<Vec<u8>, FdtRefusal> {
    if encoding == Encoding::Identity {
        return Ok(document);
    }
    let mut plain = Vec::new();
    match encoding.decode(&document[..]).take(fdt::MAX_LENGTH as u64 + 1).read_to_end(&mut plain) {
        Ok(length) if length <= fdt::MAX_LENGTH => Ok(plain),
        Ok(_) => Err(FdtRefusal::ExpandsTooFar),
        Err(_) => Err(FdtRefusal::DamagedCompression),
    }
}
