//! What can be relied on in each file system that a hot folder spans.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::base::linux;

/// The `f_type` of the file systems that other hosts can write to, from statfs(2).
const REMOTE_TYPES: [u32; 14] = [
    0x0000_6969, // NFS
    0x0000_517b, // SMB
    0xff53_4d42, // CIFS
    0xfe53_4d42, // SMB2
    0x6573_5546, // FUSE, as for sshfs, GlusterFS and virtiofs
    0x0102_1997, // 9P
    0x00c3_6400, // Ceph
    0x5346_414f, // OpenAFS
    0x6b41_4653, // kAFS
    0x0bd0_0bd0, // Lustre
    0x0116_1970, // GFS2
    0x7461_636f, // OCFS2
    0x4750_4653, // GPFS
    0x786f_4256, // VirtualBox's shared folders
];

/// The answers so far, by device.
#[derive(Default)]
pub(super) struct Mounts {
    is_remote: HashMap<u64, bool>,
    refuses_leases: HashMap<u64, bool>,
    /// Whether this scan has come across a remote file system.
    spans_remote: bool,
}

impl Mounts {
    pub(super) fn start_scan(&mut self) {
        // A device number is used again after an unmount.
        self.is_remote.clear();
        self.spans_remote = false;
    }

    /// Whether inotify can miss changes in what this scan has seen.
    pub(super) fn spans_remote(&self) -> bool {
        self.spans_remote
    }

    /// Whether other hosts can write here, unseen by this kernel.
    pub(super) fn is_remote(&mut self, path: &Path, metadata: &Metadata) -> bool {
        let is_remote = *self.is_remote.entry(metadata.dev()).or_insert_with(|| {
            let kind = nix::sys::statfs::statfs(path).map(|found| found.filesystem_type().0 as u32);
            kind.is_ok_and(|kind| REMOTE_TYPES.contains(&kind))
        });
        self.spans_remote |= is_remote;
        is_remote
    }

    /// Whether a process has the file open for writing, if a lease can tell.
    ///
    /// NFSv4 and CIFS refuse a lease just as if there were a writer whenever the server has not
    /// delegated the file. So a refusal counts only where leases are not always refused.
    pub(super) fn has_writer(
        &mut self,
        file: File,
        path: &Path,
        metadata: &Metadata,
    ) -> Option<bool> {
        if !linux::files::has_writer(file)? {
            return Some(false);
        }
        if self.is_remote(path, metadata) {
            return None;
        }
        let probe = || path.parent().and_then(refuses_unshared_file).unwrap_or(false);
        let refuses_all = *self.refuses_leases.entry(metadata.dev()).or_insert_with(probe);
        (!refuses_all).then_some(true)
    }
}

/// Asks for a lease on a nameless file, which no other process can have open.
fn refuses_unshared_file(directory: &Path) -> Option<bool> {
    let flags = nix::libc::O_TMPFILE;
    let writer = File::options().write(true).custom_flags(flags).open(directory).ok()?;
    let reader = File::open(format!("/proc/self/fd/{}", writer.as_raw_fd())).ok()?;
    drop(writer);
    linux::files::has_writer(reader)
}
