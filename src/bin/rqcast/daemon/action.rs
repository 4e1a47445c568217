//! What a user can ask of a running sender.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Action {
    Pause,
    Resume,
    /// This is in bits a second.
    Rate(u64),
    AutoRate,
}
