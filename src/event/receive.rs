//! What a receiver tells its user.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::SystemTime;

use crate::auth::PublicKey;
use crate::base::digest::Digest;
use crate::wire::{FileName, Name};

/// What a [`Receiver`](crate::Receiver) tells. All text is printable, and meant for people.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiveEvent {
    /// Packets for a group are heard from now on.
    #[non_exhaustive]
    Listening {
        /// The multicast group, or the local address.
        group: SocketAddr,
        /// The interface that a group has been joined on.
        interface: Option<String>,
    },
    /// The sender that was dialled sends to this receiver by unicast from now on.
    #[non_exhaustive]
    Connected {
        /// The address that was dialled.
        sender: SocketAddr,
        /// Whether that is because this host is too slow for the group.
        has_left_group: bool,
    },
    /// A sender has begun a session, or is back after it was lost.
    #[non_exhaustive]
    Heard {
        /// Its address.
        sender: IpAddr,
        /// The session's identifier, if it is a new session.
        tsi: Option<u64>,
    },
    /// A sender has fallen silent without ending its session.
    #[non_exhaustive]
    Lost {
        /// Its address.
        sender: IpAddr,
    },
    /// A sender sends no data for now, because it has been told to pause.
    #[non_exhaustive]
    Paused {
        /// Its address.
        sender: IpAddr,
    },
    /// A sender has ended its pause.
    #[non_exhaustive]
    Resumed {
        /// Its address.
        sender: IpAddr,
    },
    /// A sender has ended its session.
    #[non_exhaustive]
    Closed {
        /// Its address.
        sender: IpAddr,
        /// How many of its objects have not arrived. An object is a file, a part of one, or a bundle.
        unfinished: u64,
    },
    /// A download has begun or is resumed.
    #[non_exhaustive]
    Receiving {
        /// What it is: a file, or a bundle of small ones.
        name: String,
        /// The same, exactly.
        file: FileName,
        /// Its size, if the sender knows that yet.
        size: Option<u64>,
        /// So many of its bytes are there from earlier.
        resumed: u64,
    },
    /// Some of a file has been taken from an old version that was here already.
    #[non_exhaustive]
    Reused {
        /// Which.
        file: FileName,
        /// How much, apart from zeros.
        bytes: u64,
    },
    /// A file is whole, on disk, and has its name.
    ///
    /// This comes at least once for every such file, and is never among those that are missed. If
    /// the receiver is dropped or the process dies before it is taken, the next receiver on the
    /// directory gives it. A file that was in place already has none.
    #[non_exhaustive]
    Delivered {
        /// The receiver's directory, joined with the file's name. For a device or a FIFO it is the
        /// path of that, and for a writer it is `-`.
        path: PathBuf,
        /// The name that its sender gave it.
        file: FileName,
        /// Its length in bytes.
        size: u64,
        /// The digest of its bytes.
        sha256: [u8; 32],
        /// Whether it has matched a digest from its sender. Only other FLUTE software gives none.
        is_verified: bool,
        /// Which digest that was.
        check: DigestCheck,
        /// The fingerprint of the trusted key that has signed it, as `ssh-keygen -l` prints that.
        signer: Option<String>,
    },
    /// A file was not fetched, or not put in place, since there was no need.
    #[non_exhaustive]
    Skipped {
        /// Which.
        file: FileName,
        /// Why.
        reason: SkipReason,
    },
    /// A file, a link or a directory is gone from a tree that is mirrored, since its sender no longer has it.
    #[non_exhaustive]
    Deleted {
        /// Which.
        file: FileName,
    },
    /// A new release of a tree is live.
    #[non_exhaustive]
    Switched {
        /// The tree.
        file: FileName,
    },
    /// The sender no longer offers a file that was unfinished.
    #[non_exhaustive]
    Withdrawn {
        /// Which.
        file: FileName,
    },
    /// A sender is done with a file of its hot folder that has not arrived.
    #[non_exhaustive]
    FileMissed {
        /// Its address.
        sender: IpAddr,
        /// The identifier of its record.
        record: String,
        /// The file's number in that record.
        number: u64,
        /// This is 1, unless so many files from that number on are known only by their numbers.
        count: u64,
        /// The file's name, unless the sender no longer repeats that.
        file: Option<FileName>,
        /// Its length in bytes, if that is known.
        size: Option<u64>,
        /// Its digest, if that is known.
        sha256: Option<[u8; 32]>,
    },
    /// A file could not be stored, or did not match its digest.
    #[non_exhaustive]
    Failed {
        /// Its name.
        name: String,
        /// What went wrong.
        reason: String,
        /// Whether it will be tried again.
        retrying: bool,
        /// The file, if it has failed by not matching its digest.
        mismatched_file: Option<FileName>,
    },
    /// The command for a delivered file could not be started, or did not exit with 0.
    #[non_exhaustive]
    ExecFailed {
        /// The file.
        file: FileName,
        /// What went wrong.
        reason: String,
    },
    /// The command for a whole delivery has ended.
    #[non_exhaustive]
    OnComplete {
        /// What went wrong, unless it exited with 0.
        failure: Option<String>,
    },
    /// Something that a sender sent was not accepted, as for want of a trusted signature.
    #[non_exhaustive]
    Refused {
        /// Its address.
        sender: IpAddr,
        /// What it was, and why.
        reason: String,
    },
    /// Something holds the run up, or is missing at its end.
    #[non_exhaustive]
    Warning {
        /// What it is, and how to cure it.
        message: String,
        /// Whether it names something that is missing at the end of the run.
        is_missing_at_end: bool,
    },
    /// Events were dropped here, because thousands were waiting to be taken.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

/// The digest from its sender that a delivered file has matched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DigestCheck {
    /// Every file from rqcast has this.
    Sha256,
    /// Other FLUTE software may give only this.
    Md5,
    /// The sender gave no digest.
    Unverified,
}

/// Why a file was not delivered, although nothing has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SkipReason {
    /// It is in place already.
    Present,
    /// This run of its sender has delivered it, and it has been moved away since.
    Taken,
    /// A newer version has been delivered.
    #[non_exhaustive]
    Superseded {
        /// The time that this version is signed with, if signatures have decided.
        offered: Option<SystemTime>,
        /// The same for the newer version.
        delivered: Option<SystemTime>,
    },
}

impl DigestCheck {
    /// Its name in JSON and in a command's environment.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Md5 => "md5",
            Self::Unverified => "unverified",
        }
    }
}

impl ReceiveEvent {
    pub(crate) fn warning(message: impl Into<String>) -> Self {
        Self::Warning { message: message.into(), is_missing_at_end: false }
    }

    /// Names something that is missing at the end of the run.
    pub(crate) fn incomplete(message: impl Into<String>) -> Self {
        Self::Warning { message: message.into(), is_missing_at_end: true }
    }

    pub(crate) fn failed(name: String, reason: String, retrying: bool) -> Self {
        Self::Failed { name, reason, retrying, mismatched_file: None }
    }

    pub(crate) fn mismatch(file: FileName) -> Self {
        let reason = "it does not match its digest".into();
        Self::Failed { name: file.to_string(), reason, retrying: true, mismatched_file: Some(file) }
    }

    pub(crate) fn delivered(
        path: PathBuf,
        name: Name,
        size: u64,
        sha256: Digest,
        check: DigestCheck,
        signer: Option<PublicKey>,
    ) -> Self {
        let is_verified = check != DigestCheck::Unverified;
        Self::Delivered {
            path,
            file: FileName::file(name),
            size,
            sha256: sha256.0,
            is_verified,
            check,
            signer: signer.map(|key| key.to_string()),
        }
    }

    pub(crate) fn is_trouble(&self) -> bool {
        matches!(
            self,
            Self::Refused { .. }
                | Self::Failed { .. }
                | Self::Skipped { reason: SkipReason::Superseded { .. }, .. }
        )
    }
}
