//! What any system can do: all that the protocol needs, and slower ways for the calls that only gain
//! speed. The drivers need more, which so far only Linux has.

use std::ffi::OsStr;

/// Here only text is a name, so one that is not UTF-8 gives an empty path, which nothing opens.
pub(crate) fn os_str(bytes: &[u8]) -> &OsStr {
    OsStr::new(str::from_utf8(bytes).unwrap_or_default())
}

pub(crate) mod files {
    use std::fs::{File, Metadata};
    use std::io;
    use std::ops::Range;

    /// That cannot be told here, so nobody is warned.
    pub(crate) fn others_may_read(_file: &Metadata) -> bool {
        false
    }

    /// The system then writes the bytes out in its own time.
    pub(crate) fn release_cache(_file: &File, _range: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    /// The caller then writes zeros, or leaves the bytes.
    pub(crate) fn punch_hole(_file: &File, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Zeros are then found by reading.
    pub(crate) fn hole_bytes(_file: &File, _size: u64, _min_length: u64) -> u64 {
        0
    }
}

pub(crate) mod process {
    /// The thread keeps its priority.
    pub(crate) fn run_when_idle() {}
}

pub(crate) mod net {
    pub(crate) mod udp {
        use socket2::Socket;

        /// Each packet then takes a call of its own.
        pub(crate) fn has_segmentation(_socket: &Socket) -> bool {
            false
        }

        /// Each read then gives one datagram.
        pub(crate) fn try_receive_options(_socket: &Socket) {}
    }

    pub(crate) mod timer {
        use std::io;
        use std::time::Duration;

        /// This is tokio's timer, with which bursts are longer.
        pub(crate) struct Timer;

        impl Timer {
            pub(crate) fn new() -> io::Result<Self> {
                Ok(Self)
            }

            pub(crate) async fn sleep(&self, time: Duration) -> io::Result<()> {
                tokio::time::sleep(time).await;
                Ok(())
            }
        }
    }
}
