//! What a file keeps besides its name and content.

use std::fmt;
use std::fs::Metadata;
use std::time::UNIX_EPOCH;

use crate::base::mode::{GROUP_AND_OTHERS_MAY_WRITE, PERMISSION_BITS, STICKY};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    mode: Option<u32>,
    pub(crate) mtime: Option<Mtime>,
}

impl Attributes {
    /// Only the permission bits are kept, so a sender cannot set the setuid, setgid or sticky bit.
    pub(crate) fn new(mode: Option<u32>, mtime: Option<Mtime>) -> Self {
        Self { mode: mode.map(|mode| mode & PERMISSION_BITS), mtime }
    }

    /// What receivers are to give something that has this whole mode at the sender.
    pub(crate) fn without_special_bits(mut mode: u32, mtime: Mtime, is_directory: bool) -> Self {
        // Without the sticky bit, anyone could delete the others' files.
        if is_directory && mode & STICKY != 0 {
            mode &= !GROUP_AND_OTHERS_MAY_WRITE;
        }
        Self::new(Some(mode), Some(mtime))
    }

    pub(crate) fn mode(self) -> Option<u32> {
        self.mode
    }
}

/// A file's modification time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mtime {
    pub(crate) seconds: i64,
    /// This is below 10⁹, and is added to `seconds` whatever their sign.
    pub(crate) nanos: u32,
}

impl Mtime {
    pub(super) fn new(seconds: i64, nanos: u32) -> Option<Self> {
        (i128::from(nanos) < NANOS_PER_SECOND).then_some(Self { seconds, nanos })
    }

    pub(crate) fn of(metadata: &Metadata) -> Self {
        let total_nanos = match metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH)
        {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self::from_nanos(total_nanos).expect("a system's time has 64 bits of seconds")
    }

    fn from_nanos(total_nanos: i128) -> Option<Self> {
        let seconds = total_nanos.div_euclid(NANOS_PER_SECOND).try_into().ok()?;
        Some(Self { seconds, nanos: total_nanos.rem_euclid(NANOS_PER_SECOND) as u32 })
    }

    /// Reads decimal seconds since 1970, as pax headers have them.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (integer, fraction) = text.split_once('.').unwrap_or((text, ""));
        // With its fraction padded or cut to nine digits, the number is one of nanoseconds.
        Self::from_nanos(format!("{integer}{fraction:0<9.9}").parse().ok()?)
    }
}

impl fmt::Display for Mtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total_nanos = i128::from(self.seconds) * NANOS_PER_SECOND + i128::from(self.nanos);
        let sign = if total_nanos < 0 { "-" } else { "" };
        let integer = total_nanos.abs() / NANOS_PER_SECOND;
        let fraction = total_nanos.abs() % NANOS_PER_SECOND;
        write!(f, "{sign}{integer}.{fraction:09}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_round_trip() {
        let mtime = Mtime { seconds: -1, nanos: 750_000_000 };
        assert_eq!(mtime.to_string(), "-0.250000000");
        assert_eq!(Mtime::parse("-0.25"), Some(mtime));
    }
}
