//! What the engine is started with.

use std::sync::Arc;

use super::core::Choice;
use super::options::Options;
use crate::auth::{Secret, Trust};
use crate::store::pipe::Assembler;

/// What the engine needs for one run: the checked options, their keys, and a pipe's assembler.
pub(super) struct Setup {
    pub(super) options: Options,
    pub(super) trust: Option<Trust>,
    pub(super) secret: Option<Secret>,
    pub(super) choice: Choice,
    /// This is there if the sink is a pipe.
    pub(super) assembler: Option<Arc<Assembler>>,
}
