//! What the catalog has to know about its run.

use std::time::Duration;

use crate::send::profile::Profile;
use crate::wire::bundle::Packing;

#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) profile: Profile,
    /// A service waits for paths that are missing, where a command would fail.
    pub(super) is_service: bool,
    pub(super) is_hot_folder: bool,
    /// The time that a hot folder's files must stay the same, if the user has given one.
    pub(super) settle: Option<Duration>,
    /// Whether the packets go to a capture file.
    pub(super) is_recording: bool,
    /// Whether bundles are compressed less, so that packing keeps up with the link.
    pub(super) packing: Packing,
    /// Whether what `--since` takes receivers to hold is never sent, since nobody can ask for it.
    pub(super) sends_only_differences: bool,
    /// With `--repair` a run of paths has to end, so a file that keeps changing is given up.
    pub(super) must_end: bool,
    /// With `--repair` a hot folder sends each file once.
    pub(super) sends_once: bool,
    /// Whether files leave the hot folder once they are sent.
    pub(super) clears: bool,
    /// Whether small files that are on offer may be withdrawn to be bundled.
    pub(super) may_regroup: bool,
    /// Whether a file is indexed when a report asks for that.
    pub(super) indexes_on_request: bool,
}
