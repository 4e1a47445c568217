//! What a sender says of its hot folder's record, as the audit is given it.

use std::net::IpAddr;

use crate::auth::PublicKey;
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::wire::record::{Entry, Mark};

/// Something that a sender has said of its record.
#[derive(Debug, Clone)]
pub(crate) struct RecordNews {
    pub(crate) source: NewsSource,
    pub(crate) content: NewsContent,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct NewsSource {
    pub(crate) record: Tag,
    pub(crate) sender: IpAddr,
    pub(crate) signer: Option<PublicKey>,
    /// When it was heard, by our clock, and as an NTP timestamp of the sender's.
    pub(crate) heard: Wall,
    pub(crate) sender_time: Option<u64>,
}

#[derive(Debug, Clone)]
pub(crate) enum NewsContent {
    Mark(Mark),
    Entry(Entry),
    /// The sender has ended its session in good order.
    Closed,
}

impl NewsSource {
    /// Turns a time by the sender's clock into one by ours.
    pub(crate) fn local_time(&self, time: Wall) -> Wall {
        time.by_our_clock(self.heard, self.sender_time)
    }
}
