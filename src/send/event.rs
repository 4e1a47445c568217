//! What a sender tells its user. The field names are those of `--json`.

use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;

use super::status::Receivers;
use crate::base::digest::Digest;
use crate::base::text;
use crate::base::units::Rate;
use crate::wire::{Name, Title};

/// All text in it is printable.
#[derive(Debug, Clone, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    Sending {
        group: String,
        interface: Option<String>,
        /// Nothing for `max`.
        bits_per_second: Option<u64>,
        /// Whether that is only the rate to start with, for `--rate auto`.
        auto: bool,
        fec: String,
        symbol_size: u16,
    },
    /// A file, or a bundle of so many `entries`, is in the air.
    Offered {
        #[serde(flatten)]
        title: Title,
        size: Option<u64>,
        entries: u64,
        /// Whether it is one more bundle of a tree that has just been named in the log.
        #[serde(skip)]
        is_sequel: bool,
    },
    Hashed {
        #[serde(flatten)]
        title: Title,
        sha256: Digest,
    },
    /// With `--since`, a holder of the old version lacks so many of the file's bytes.
    Compared {
        name: Name,
        size: u64,
        differing: u64,
    },
    /// All that there is to send is in the air, and takes so long without loss.
    Ready {
        entries: u64,
        bytes: u64,
        seconds: f64,
        /// With `--since`, that time is for a receiver that lacks the old version.
        #[serde(skip)]
        is_update: bool,
    },
    /// Every source symbol has gone once.
    RepairOnly {
        endless: bool,
    },
    /// It has changed, and its new content will follow.
    Withdrawn {
        name: Name,
    },
    Removed {
        name: Name,
    },
    /// It has been sent, and is now deleted from the hot folder or moved out of it.
    Cleared {
        name: Name,
        moved_to: Option<String>,
    },
    Failed {
        name: String,
        reason: String,
    },
    /// A failure whose cause has hit several files already. The log gets a count of these.
    #[serde(rename = "failed")]
    AlsoFailed {
        name: String,
        reason: String,
    },
    Confirmed {
        address: IpAddr,
        host: String,
        /// Whether the receiver runs on the sender's own host.
        this_host: bool,
        /// How many files were left out, and so are not among what it has.
        omitted: u64,
        confirmed: u32,
        /// Nothing without `--expect`.
        expected: Option<u32>,
    },
    /// This comes once a second while some receiver that reports lacks something.
    Receivers(Receivers),
    /// With `--rate auto`, this receiver keeps the rate from being higher.
    Limited {
        address: IpAddr,
        host: String,
        bits_per_second: u64,
    },
    /// A stream goes on without this receiver, which has made no progress for `--drop-after`.
    Dropped {
        address: IpAddr,
        host: String,
    },
    /// Other flags would do better.
    Hint {
        message: String,
    },
    /// At the end: a receiver that reported, and lacks something.
    Unconfirmed {
        address: IpAddr,
        host: String,
        have: u32,
        total: u32,
    },
    Warning {
        message: String,
    },
    Finished {
        /// These two are for each group.
        packets: u64,
        bytes: u64,
        /// This is for all groups and interfaces together.
        total_bytes: u64,
        seconds: f64,
    },
}

impl Event {
    /// How many receivers have confirmed, in words.
    pub(crate) fn tally(confirmed: u32, expected: Option<u32>) -> String {
        match expected {
            Some(expected) => format!("{confirmed} of {expected}"),
            None => format!("{confirmed} so far"),
        }
    }

    /// Writes it to the log.
    pub(crate) fn log(&self) {
        use tracing::{debug, error, info, warn};
        let duration = |seconds: &f64| text::duration(Duration::from_secs_f64(*seconds));
        match self {
            Self::Compared { name, size, differing } => {
                let differing = text::size(*differing);
                info!("{name}: its old version lacks {differing} of {}", text::size(*size));
            }
            Self::Sending { group, interface, bits_per_second, auto, fec, symbol_size } => {
                let rate = bits_per_second.map_or(Rate::Max, Rate::Bits);
                let on = interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default();
                let then = if *auto { ", then as fast as the receivers take it" } else { "" };
                info!("sending to {group}{on} at {rate}{then} ({fec}, {symbol_size}-byte symbols)");
            }
            Self::Offered { title, entries, is_sequel: true, .. } => {
                debug!("offering {title}, with {entries} files, links and directories");
            }
            Self::Offered { title, .. } if title.is_bundle() => info!("offering {}", title.top()),
            Self::Offered { title, size, .. } => {
                info!(
                    "offering {title} ({})",
                    size.map_or("size not yet known".into(), text::size)
                );
            }
            Self::Hashed { title, sha256 } => debug!("{title} has the SHA-256 {sha256}"),
            Self::Ready { bytes, seconds, is_update, .. } => {
                let receiver =
                    if *is_update { "a receiver with no old version" } else { "a receiver" };
                info!(
                    "{} on offer; {receiver} needs about {}, plus what it loses",
                    text::size(*bytes),
                    duration(seconds)
                );
            }
            Self::RepairOnly { endless: true } => {
                info!(
                    "all has been sent once, and only repair remains; stop with Ctrl-C when the receivers are done"
                );
            }
            Self::RepairOnly { endless: false } => {
                info!("all has been sent once, and only repair remains; Ctrl-C stops early")
            }
            Self::Withdrawn { name } => {
                warn!("{name} has changed; it is withdrawn, and will be sent anew")
            }
            Self::Removed { name } => info!("{name} is gone, and no longer sent"),
            Self::Cleared { name, moved_to: None } => info!("{name} is sent, and deleted"),
            Self::Cleared { name, moved_to: Some(path) } => {
                info!("{name} is sent, and moved to {path}")
            }
            Self::Failed { name, reason } => error!("{name}: {reason}"),
            Self::AlsoFailed { name, reason } => debug!("{name}: {reason}"),
            Self::Confirmed { address, host, this_host, omitted, confirmed, expected } => {
                let place = if *this_host { ", this host" } else { "" };
                let what = match omitted {
                    0 => "everything".to_owned(),
                    _ => format!("all but the {} left out", text::count(*omitted, "file")),
                };
                info!(
                    "{address} ({host}{place}) has {what} ({})",
                    Self::tally(*confirmed, *expected)
                );
            }
            Self::Receivers(receivers) => debug!("{receivers:?}"),
            Self::Limited { address, host, bits_per_second } => {
                info!(
                    "{address} ({host}) holds the rate back to about {}",
                    text::rate(*bits_per_second)
                );
            }
            Self::Dropped { address, host } => {
                warn!("{address} ({host}) makes no progress, and the stream goes on without it")
            }
            Self::Hint { message } => info!("{message}"),
            Self::Unconfirmed { address, host, have, total } => {
                warn!(
                    "{address} ({host}) does not have everything: {have} of {}",
                    text::count((*total).into(), "object")
                );
            }
            Self::Warning { message } => warn!("{message}"),
            Self::Finished { packets, bytes, total_bytes, seconds } => {
                let in_all = if total_bytes == bytes { "" } else { " with all copies" };
                info!(
                    "sent {} ({}{in_all}) in {}",
                    text::count(*packets, "packet"),
                    text::size(*total_bytes),
                    duration(seconds)
                );
            }
        }
    }
}
