//! How a receiver's run ended.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Complete,
    /// All that could be delivered was, and something could not be.
    Failed,
    /// It timed out, or the capture ended.
    Incomplete,
    Stopped,
}
