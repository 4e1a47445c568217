//! The lines of a receiver's audit, each of which starts with a byte for its kind.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;

use crate::auth::PublicKey;
use crate::base::Fields;
use crate::base::digest::{Digest, Tag};
use crate::base::fields::{read_string, write_string};
use crate::base::time::Wall;
use crate::wire::Name;
use crate::wire::record::Entry;

const STARTED: u8 = 1;
const ARRIVED: u8 = 2;
const JUDGED: u8 = 3;
const GAP: u8 = 4;
const WRITTEN_OFF: u8 = 5;
const HEARD: u8 = 6;

pub(super) enum Line {
    /// The first receiver on the directory started at this time.
    Started(Wall),
    Arrived(Arrival),
    Judged(JudgedFile),
    /// These numbers were forgotten by their sender before their entries were heard.
    Gap {
        record: Tag,
        numbers: RangeInclusive<u64>,
        is_excused: bool,
    },
    /// The operator has given up those of these numbers that are missed. Number 0 stands for the
    /// sender's silence.
    WrittenOff {
        record: Tag,
        numbers: RangeInclusive<u64>,
        time: Wall,
    },
    Heard(Tag, Contact),
}

/// A file that has got its name.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub(crate) name: Name,
    pub(crate) size: u64,
    pub(crate) sha256: Digest,
    /// This is by the sender's clock.
    pub(crate) offered: Wall,
    pub(crate) time: Wall,
    pub(crate) signer: Option<PublicKey>,
}

#[derive(Clone)]
pub(crate) struct JudgedFile {
    pub(crate) record: Tag,
    pub(crate) entry: Entry,
    pub(crate) verdict: Verdict,
    /// When it arrived or else was sent, by our clock.
    pub(crate) time: Wall,
    pub(crate) signer: Option<PublicKey>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Delivered = 1,
    Missed = 2,
    /// It was replaced before it had been sent, or is not wanted here.
    Needless = 3,
    /// It was sent before the first receiver on the directory started.
    Excused = 4,
}

/// When a record's sender was last heard, and what it said.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Contact {
    pub(crate) sender: IpAddr,
    pub(crate) heard: Wall,
    pub(crate) is_closed: bool,
    /// The record's last number when it was first heard.
    pub(crate) first_last: u64,
    /// Its last number now.
    pub(crate) last: u64,
    /// The sender is done with all files up to this number.
    pub(crate) ended: u64,
}

impl Line {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Started(time) => write_head(STARTED, &[], &[time.0], &mut out),
            Self::Arrived(file) => {
                write_head(
                    ARRIVED,
                    &file.sha256.0,
                    &[file.size, file.offered.0, file.time.0],
                    &mut out,
                );
                write_signer(file.signer, &mut out);
                write_string(file.name.as_bytes(), &mut out);
            }
            Self::Judged(file) => {
                write_head(JUDGED, &file.record.0, &[file.time.0], &mut out);
                out.push(file.verdict as u8);
                write_signer(file.signer, &mut out);
                file.entry.write(&mut out);
            }
            Self::Gap { record, numbers, is_excused } => {
                write_head(GAP, &record.0, &[*numbers.start(), *numbers.end()], &mut out);
                out.push(u8::from(*is_excused));
            }
            Self::WrittenOff { record, numbers, time } => write_head(
                WRITTEN_OFF,
                &record.0,
                &[*numbers.start(), *numbers.end(), time.0],
                &mut out,
            ),
            Self::Heard(record, contact) => {
                write_head(
                    HEARD,
                    &record.0,
                    &[contact.heard.0, contact.first_last, contact.last, contact.ended],
                    &mut out,
                );
                out.push(contact.is_closed.into());
                out.extend(match contact.sender {
                    IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                    IpAddr::V6(address) => address.octets(),
                });
            }
        }
        out
    }

    pub(super) fn parse(mut fields: Fields<'_>) -> Option<Self> {
        let fields = &mut fields;
        Some(match fields.u8()? {
            STARTED => Self::Started(Wall(fields.u64()?)),
            ARRIVED => Self::Arrived(Arrival {
                sha256: Digest(fields.array()?),
                size: fields.u64()?,
                offered: Wall(fields.u64()?),
                time: Wall(fields.u64()?),
                signer: read_signer(fields)?,
                name: Name::new(read_string(fields)?).ok()?,
            }),
            JUDGED => Self::Judged(JudgedFile {
                record: Tag(fields.array()?),
                time: Wall(fields.u64()?),
                verdict: read_verdict(fields)?,
                signer: read_signer(fields)?,
                entry: Entry::read(fields)?,
            }),
            GAP => Self::Gap {
                record: Tag(fields.array()?),
                numbers: read_numbers(fields)?,
                is_excused: fields.u8()? != 0,
            },
            WRITTEN_OFF => Self::WrittenOff {
                record: Tag(fields.array()?),
                numbers: read_numbers(fields)?,
                time: Wall(fields.u64()?),
            },
            HEARD => Self::Heard(
                Tag(fields.array()?),
                Contact {
                    heard: Wall(fields.u64()?),
                    first_last: fields.u64()?,
                    last: fields.u64()?,
                    ended: fields.u64()?,
                    is_closed: fields.u8()? != 0,
                    sender: Ipv6Addr::from_octets(fields.array()?).to_canonical(),
                },
            ),
            _ => return None,
        })
    }
}

fn write_head(kind: u8, key: &[u8], numbers: &[u64], out: &mut Vec<u8>) {
    out.push(kind);
    out.extend(key);
    out.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
}

fn write_signer(signer: Option<PublicKey>, out: &mut Vec<u8>) {
    out.push(signer.is_some().into());
    out.extend(signer.iter().flat_map(|key| key.0));
}

fn read_signer(fields: &mut Fields<'_>) -> Option<Option<PublicKey>> {
    Some(if fields.u8()? != 0 { Some(PublicKey(fields.array()?)) } else { None })
}

fn read_verdict(fields: &mut Fields<'_>) -> Option<Verdict> {
    let code = fields.u8()?;
    [Verdict::Delivered, Verdict::Missed, Verdict::Needless, Verdict::Excused]
        .into_iter()
        .find(|&verdict| verdict as u8 == code)
}

fn read_numbers(fields: &mut Fields<'_>) -> Option<RangeInclusive<u64>> {
    Some(fields.u64()?..=fields.u64()?)
        .filter(|numbers| !numbers.is_empty() && *numbers.end() < u64::MAX)
}
