//! The process, its threads and its children.
#![allow(unsafe_code)]

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::libc;

/// This many steps of `nice` lead from the usual priority to the lowest.
const STEPS_TO_LOWEST: i32 = 19;

pub(crate) fn host_name() -> Vec<u8> {
    rustix::system::uname().nodename().to_bytes().to_vec()
}

pub(crate) fn effective_group() -> u32 {
    rustix::process::getegid().as_raw()
}

/// Whether a child was ended by one of the signals that ask a program to stop.
pub(crate) fn was_asked_to_stop(status: ExitStatus) -> bool {
    matches!(status.signal(), Some(libc::SIGINT | libc::SIGTERM))
}

/// Has the calling thread run only on a core that is otherwise idle. At a mere low priority it would
/// make that core look busy, and the threads that wake would crowd onto another.
pub(crate) fn run_when_idle() {
    // SAFETY: zeros are a valid `sched_param`, which outlives the call. 0 is the calling thread.
    let refused = unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
    if refused != 0 {
        // On Linux the value belongs to the thread.
        let _ = rustix::process::nice(STEPS_TO_LOWEST);
    }
}

/// The signal that has ended a process, if one has.
pub(crate) fn ending_signal(status: ExitStatus) -> Option<i32> {
    status.signal()
}
