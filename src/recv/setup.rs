//! What the engine is started with.

use super::options::Options;
use crate::auth::{Secret, Trust};

/// Options that have been checked, with the keys that they name.
pub(super) struct Setup {
    pub(super) options: Options,
    pub(super) trust: Option<Trust>,
    pub(super) secret: Option<Secret>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(super) simulated_loss: f64,
}
