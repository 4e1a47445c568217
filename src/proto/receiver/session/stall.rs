//! Saying why a session has stopped bringing its files nearer.

use std::fmt;
use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use crate::wire::FileName;
use crate::wire::packet::DATA_HEADER;

/// A pause is explained once it has lasted this long.
const PATIENCE: Duration = Duration::from_secs(5);
/// At a very low rate it must also have lasted this many times the usual gap between packets.
const PATIENT_GAPS: u32 = 4;

/// What a session is waited for.
#[derive(Debug)]
pub(crate) enum Stall {
    /// Nothing at all comes, though files are unfinished.
    Silence,
    /// Its FDT comes and describes symbols that are larger than any datagram that has come.
    SymbolsTooLarge {
        symbol_size: usize,
    },
    /// Its FDT comes, and no symbols do.
    NoSymbols,
    /// Symbols come that no FDT describes.
    NoDescription,
    NoDigest(FileName),
    /// All that it offers is in place, and it says that more is to come.
    MoreToCome,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silence => f.write_str(
                "has fallen silent with files unfinished; if it is still running, check the link, \
                 and whether a switch does IGMP snooping with no querier",
            ),
            Self::SymbolsTooLarge { symbol_size } => write!(
                f,
                "sends packets of over {symbol_size} bytes, and no packet that large gets here; if \
                 the path is narrower than that, give the sender a lower --mtu"
            ),
            Self::NoSymbols => f.write_str(
                "describes files but sends no more of them; if its --repair is spent, send them again",
            ),
            Self::NoDescription => f.write_str(
                "sends data of files that it has not named yet; waiting for its list of files",
            ),
            Self::NoDigest(file_name) => {
                write!(f, "has sent all of {file_name}, but not yet its digest; waiting for that")
            }
            Self::MoreToCome => f.write_str(
                "says that more is to come; waiting for it (its own log says what it holds back)",
            ),
        }
    }
}

/// Watches one session's packets for pauses.
pub(crate) struct StallWatch {
    started: Duration,
    /// The start, or the last time that the sender has paused or gone on.
    patient_since: Duration,
    last_packet: Duration,
    last_symbol: Duration,
    packets: u64,
    largest_datagram: usize,
    /// What the user has been told of the present pause.
    told: Option<Discriminant<Stall>>,
}

impl StallWatch {
    pub(crate) fn new(now: Duration) -> Self {
        Self {
            started: now,
            patient_since: now,
            last_packet: now,
            last_symbol: now,
            packets: 0,
            largest_datagram: 0,
            told: None,
        }
    }

    pub(crate) fn hear(&mut self, now: Duration, length: usize, has_symbols: bool) {
        self.last_packet = now;
        self.packets += 1;
        self.largest_datagram = self.largest_datagram.max(length);
        if has_symbols {
            self.last_symbol = now;
        }
    }

    pub(crate) fn started(&self) -> Duration {
        self.started
    }

    pub(crate) fn patient_since(&self) -> Duration {
        self.patient_since
    }

    pub(crate) fn restart_patience(&mut self, now: Duration) {
        self.patient_since = now;
    }

    pub(crate) fn last_packet(&self) -> Duration {
        self.last_packet
    }

    pub(crate) fn count(&self) -> u64 {
        self.packets
    }

    /// Whether what last happened at `then` has been waited for long enough to speak of.
    pub(crate) fn is_overdue(&self, then: Duration, now: Duration) -> bool {
        let usual_gap =
            (self.last_packet - self.started) / self.packets.clamp(1, u32::MAX.into()) as u32;
        now >= then + PATIENCE.max(usual_gap * PATIENT_GAPS)
    }

    pub(crate) fn is_silent(&self, now: Duration) -> bool {
        self.is_overdue(self.last_packet, now)
    }

    /// The stall, if no symbols come although some of this size are needed.
    pub(crate) fn lacks_symbols(&self, now: Duration, symbol_size: usize) -> Option<Stall> {
        if !self.is_overdue(self.last_symbol, now) {
            None
        } else if self.largest_datagram < DATA_HEADER + symbol_size {
            Some(Stall::SymbolsTooLarge { symbol_size })
        } else {
            Some(Stall::NoSymbols)
        }
    }

    /// Takes the present state, and returns the stall if the user has yet to hear of it.
    pub(crate) fn news(&mut self, stall: Option<Stall>) -> Option<Stall> {
        let kind = stall.as_ref().map(discriminant);
        let is_news = self.told != kind;
        self.told = kind;
        stall.filter(|_| is_news)
    }
}
