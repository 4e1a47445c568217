//! What travels in packets, from bytes to checked types and back. `docs/protocol.md` describes it.

pub(crate) mod bundle;
mod encoding;
pub(crate) mod fdt;
mod gzip;
mod ids;
mod name;
pub(crate) mod packet;
mod report;
mod title;

use std::fmt;

pub(crate) use encoding::Encoding;
pub(crate) use ids::{Esi, PartIndex, Sbn, Toi, Tsi};
pub(crate) use name::{Name, NameError, STATE_DIRECTORY};
pub(crate) use report::Report;
pub(crate) use title::Title;

/// The 20-bit number of an FDT instance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct InstanceId(u32);

impl InstanceId {
    const MASK: u32 = (1 << 20) - 1;

    pub(crate) fn wrapping(number: u32) -> Self {
        Self(number & Self::MASK)
    }

    /// How many instances this one is after `other`, allowing for wrap-around.
    pub(crate) fn after(self, other: Self) -> i32 {
        (self.0.wrapping_sub(other.0) << 12) as i32 >> 12
    }
}

/// A file's modification time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mtime {
    pub(crate) seconds: i64,
    /// Below 10⁹, and added to `seconds` whatever its sign.
    pub(crate) nanos: u32,
}

impl Mtime {
    pub(crate) fn of(metadata: &std::fs::Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        Self { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 }
    }

    /// Reads decimal seconds since 1970, as pax headers have them.
    fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let nanos: i128 = format!("{whole}{fraction:0<9.9}").parse().ok()?;
        let seconds = nanos.div_euclid(1_000_000_000).try_into().ok()?;
        Some(Self { seconds, nanos: nanos.rem_euclid(1_000_000_000) as u32 })
    }
}

impl fmt::Display for Mtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos);
        let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.unsigned_abs());
        write!(f, "{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
    }
}

/// What a file keeps besides its name and content.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// Permission bits alone: never setuid, setgid or sticky.
    mode: Option<u32>,
    pub(crate) mtime: Option<Mtime>,
}

impl Attributes {
    pub(crate) fn new(mode: Option<u32>, mtime: Option<Mtime>) -> Self {
        Self { mode: mode.map(|mode| mode & 0o777), mtime }
    }

    pub(crate) fn mode(self) -> Option<u32> {
        self.mode
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instance_ids_compare_across_the_wrap() {
        let (last, next) =
            (InstanceId::wrapping((1 << 20) - 1), InstanceId::wrapping((1 << 20) + 1));
        assert_eq!((next.after(last), last.after(next)), (2, -2));
    }

    #[test]
    fn times_before_1970_round_trip() {
        let mtime = Mtime { seconds: -1, nanos: 750_000_000 };
        assert_eq!(mtime.to_string(), "-0.250000000");
        assert_eq!(Mtime::parse("-0.25"), Some(mtime));
    }
}
