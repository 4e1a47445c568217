//! What a sender tells its user.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::send_status::ReportSummary;
use crate::fec::Scheme;
use crate::wire::FileName;

/// What a [`Sender`](crate::Sender) tells. All text is printable, and meant for people.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SendEvent {
    /// Packets go to a group from now on.
    #[non_exhaustive]
    Sending {
        /// The multicast group, or the host.
        group: SocketAddr,
        /// The interface that they leave through. A capture has none.
        interface: Option<String>,
        /// The rate, unless it has no limit.
        bits_per_second: Option<u64>,
        /// Whether that is only the rate to start with.
        is_auto: bool,
        /// The code.
        scheme: Scheme,
        /// The bytes of a file in each packet.
        symbol_size: u16,
    },
    /// Receivers and relays can connect from now on.
    #[non_exhaustive]
    Listening {
        /// The local address and port.
        address: SocketAddr,
    },
    /// A file or a bundle is on offer.
    #[non_exhaustive]
    Offered {
        /// Which.
        file: FileName,
        /// Its size, if that is known yet.
        size: Option<u64>,
        /// How many files, links and directories it carries.
        entries: u64,
        /// Whether it is one more bundle of a tree that has just had such an event.
        #[doc(hidden)] // This is for the program alone, and no part of the interface.
        is_sequel: bool,
    },
    /// A dry run has found something that would be sent.
    #[non_exhaustive]
    WouldSend {
        /// Which file, link or directory.
        file: FileName,
        /// The size of a regular file.
        size: Option<u64>,
    },
    /// The digest of a file or a bundle is known.
    #[non_exhaustive]
    Hashed {
        /// Which.
        file: FileName,
        /// The digest of its bytes.
        sha256: [u8; 32],
    },
    /// A file has been compared with its old version.
    #[non_exhaustive]
    Compared {
        /// Which.
        file: FileName,
        /// Its length in bytes.
        size: u64,
        /// How many of those a holder of the old version lacks.
        differing: u64,
    },
    /// All that there is to send is on offer. It comes again when more has been added.
    #[non_exhaustive]
    Ready {
        /// The number of files, links and directories.
        entries: u64,
        /// Their size as they travel, with small files compressed.
        bytes: u64,
        /// A receiver that has nothing, and loses nothing, needs about this long.
        time: Duration,
    },
    /// Everything has been sent once, and only repair remains.
    #[non_exhaustive]
    RepairOnly {
        /// Whether only a stop ends the run.
        endless: bool,
    },
    /// A file has changed, and its new content will follow.
    #[non_exhaustive]
    Withdrawn {
        /// Which.
        file: FileName,
    },
    /// A file is gone, and is no longer sent.
    #[non_exhaustive]
    Removed {
        /// Which.
        file: FileName,
    },
    /// A file has been sent, and is now deleted from the hot folder or moved out of it.
    #[non_exhaustive]
    Cleared {
        /// Which.
        file: FileName,
        /// Where it is now, unless it is deleted.
        moved_to: Option<PathBuf>,
    },
    /// A receiver has all that is on offer. Receivers report only with `expect` or `auto_rate`.
    #[non_exhaustive]
    Confirmed {
        /// Where its report came from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
        /// Whether it runs on the sender's own host.
        this_host: bool,
        /// How many files were left out, and so are not among what it has.
        omitted: u64,
        /// How many receivers have confirmed so far.
        confirmed: u32,
        /// How many are expected to.
        expected: Option<u32>,
    },
    /// A host has said why it lacks something. It may yet recover.
    #[non_exhaustive]
    HostFailed {
        /// Its address.
        address: IpAddr,
        /// What it calls itself.
        host: String,
        /// Why, such as that it has no space.
        reason: String,
    },
    /// This comes once a second while some receiver that reports lacks something.
    Reports(ReportSummary),
    /// A receiver keeps the automatic rate from being higher.
    #[non_exhaustive]
    Limited {
        /// Where its reports come from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
        /// The rate.
        bits_per_second: u64,
    },
    /// A receiver would hold the group under its least rate. It is told to leave, and gets a channel of its own.
    #[non_exhaustive]
    LeftGroup {
        /// Where its reports come from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
    },
    /// A stream goes on without a receiver that has failed, has left or has made no progress.
    #[non_exhaustive]
    Dropped {
        /// Where its reports came from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
    },
    /// The run ends with too few confirmations, and this receiver has reported that it lacks something.
    #[non_exhaustive]
    Unconfirmed {
        /// Where its report came from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
        /// How many objects it has in place. An object is a file, a part of one, or a bundle.
        have: u32,
        /// How many there are.
        total: u32,
    },
    /// A file is left out of the offer. The others go on.
    #[non_exhaustive]
    Failed {
        /// Its name or path.
        name: String,
        /// Why it cannot be sent.
        reason: String,
        /// Whether several files have just failed for the same reason. A warning then counts them.
        #[doc(hidden)] // This is for the program alone, and no part of the interface.
        is_repeat: bool,
    },
    /// No data is sent from now on, since the run has been [paused](crate::SenderHandle::pause).
    #[non_exhaustive]
    Paused {},
    /// A pause has ended.
    #[non_exhaustive]
    Resumed {},
    /// Something holds the run up, such as a link that is down.
    #[non_exhaustive]
    Warning {
        /// What it is, and how to cure it.
        message: String,
    },
    /// Other settings would do better.
    #[non_exhaustive]
    Hint {
        /// Which, and what they would gain.
        message: String,
    },
    /// Something is worth a line in a log, and needs no action.
    #[non_exhaustive]
    Notice {
        /// The line.
        message: String,
    },
    /// The last packet has left.
    #[non_exhaustive]
    Finished {
        /// How many were sent to each group.
        packets: u64,
        /// Their bytes on the link.
        bytes: u64,
        /// The bytes that have left for all groups and through all interfaces together.
        total_bytes: u64,
        /// How long the run has taken.
        time: Duration,
    },
    /// Events were dropped here, because thousands were waiting to be taken.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}
