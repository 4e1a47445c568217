//! The states of a transfer. The [parent module](super) shows how they follow each other.

use std::sync::Arc;
use std::time::Duration;

use super::intake::Intake;
use crate::proto::receiver::messages::Plan;
use crate::wire::Toi;

pub(crate) enum State {
    /// The ledger is being asked.
    CheckingVersion,
    /// The file takes no disk until one of its packets comes.
    Wanted,
    Opening,
    Collecting(Box<Intake>),
    /// The file is being verified and put in place.
    Delivering {
        size: u64,
        /// Its description has changed meanwhile, and its version must be checked afterwards.
        is_described_anew: bool,
    },
    /// The delivery waits for other objects before its last pass.
    Finishing {
        plan: Arc<Plan>,
        /// It waits for the objects below this TOI, once that is known.
        horizon: Option<Toi>,
    },
    /// Its files are here, and it is in place once its manifest is.
    Deferred,
    /// An attempt has failed, and the next starts at this time.
    Resting {
        until: Duration,
    },
    /// All that is wanted of it is here, which may be nothing.
    InPlace,
    /// A newer version has been delivered.
    Superseded,
    /// Trying again would not help.
    Refused,
}

impl State {
    /// Whether the file is wanted, or may be, and its download has yet to be opened.
    pub(crate) fn awaits_download(&self) -> bool {
        matches!(self, Self::CheckingVersion | Self::Wanted | Self::Opening)
    }
}
