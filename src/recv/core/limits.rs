//! The bounds on what strangers can make a receiver hold. `docs/security.md` lists them.

use std::time::Duration;

/// Beyond this, the session that was heard longest ago is forgotten.
pub(super) const SESSIONS: usize = 1024;
/// The memory for all sessions' file descriptions and unfinished FDT instances.
pub(super) const SESSION_BYTES: usize = 48 << 20;
/// Unfinished FDT instances in a session.
pub(super) const ASSEMBLIES: usize = 64;
/// Downloads under way. Beyond this, an idle one is put aside or the new one waits.
pub(super) const OPEN_TRANSFERS: usize = 32_768;
/// The memory for the lists of which symbols have come.
pub(super) const PROGRESS_BYTES: usize = 32 << 20;
/// The largest source block that has to be decoded in memory.
pub(super) const BLOCK_BYTES: u64 = 88 << 20;
/// Packets that came before their FDT, and how long they are kept.
pub(super) const ORPHAN_BYTES: usize = 32 << 20;
pub(super) const ORPHAN_TIME: Duration = Duration::from_secs(60);
/// A session that has sent this many packets gets disk for its files at once. Others wait their
/// turn, since making a download costs far more than inventing a session.
pub(super) const PROVING_PACKETS: u64 = 64;
/// Files that were never finished and are no longer offered, remembered only to be listed.
pub(super) const ABANDONED_NAMES: usize = 256;
