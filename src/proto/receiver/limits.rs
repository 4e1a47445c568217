//! The bounds on what strangers can make a receiver hold. `docs/security.md` lists them.

use std::time::Duration;

/// Beyond this many sessions, the one that was heard longest ago is forgotten.
pub(crate) const SESSIONS: usize = 1024;
/// A session that has been silent for this long is forgotten.
pub(crate) const SESSION_TIMEOUT: Duration = Duration::from_secs(600);
/// This is the memory for all sessions' file descriptions and unfinished FDT instances.
pub(crate) const ALL_SESSIONS_BYTES: usize = 48 << 20;
/// No session may take so much that a second one of the same size could only evict it.
pub(crate) const ONE_SESSION_BYTES: usize = ALL_SESSIONS_BYTES / 4 * 3;
/// A session may have this many unfinished FDT instances.
pub(crate) const ASSEMBLIES: usize = 64;
/// Beyond this many open downloads, an idle one is put aside or the new one waits.
pub(crate) const OPEN_TRANSFERS: usize = 32_768;
/// This is the memory for the sets of symbols that have come.
pub(crate) const PROGRESS_BYTES: usize = 32 << 20;
/// A device needs another byte of memory for each repair symbol, so less may be under way there.
/// This is for some 55 million symbols, or 75 GB.
pub(crate) const DEVICE_PROGRESS_BYTES: usize = 20 << 20;
/// This is the memory for files' indexes, and for the symbols that wait while a device is matched.
pub(crate) const MATCHING_BYTES: usize = 48 << 20;
/// A source block is decoded in memory, so a larger one than this is refused.
pub(crate) const BLOCK_BYTES: u64 = 88 << 20;
/// No file ends beyond this, which keeps every offset in its spool within 63 bits.
pub(crate) const FILE_BYTES: u64 = 1 << 62;
/// Packets that come before their FDT may take this memory, for this long.
pub(crate) const EARLY_PACKET_BYTES: usize = 32 << 20;
pub(crate) const EARLY_PACKET_TIME: Duration = Duration::from_secs(60);
/// A session that has sent this many packets gets disk for its files at once. Others wait their
/// turn, since making a download costs far more than inventing a session.
pub(crate) const PROVING_PACKETS: u64 = 64;
/// This many names are remembered of files that were never finished and are no longer offered.
pub(crate) const ABANDONED_NAMES: usize = 256;
/// The status lists this many senders, downloads and failures.
pub(crate) const LISTED: usize = 20;
