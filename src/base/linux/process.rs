//! The priorities of threads, and the allocator's settings.
#![allow(unsafe_code)]

use nix::libc::{self, c_int};

/// This many steps of `nice` lead from the usual priority to the lowest.
const STEPS_TO_LOWEST: c_int = 19;

/// Makes the calling thread, and those that it starts, yield to other work, as `nice` does.
pub(crate) fn lower_priority(steps: c_int) {
    // SAFETY: it takes an integer only. On Linux the value belongs to the thread.
    unsafe { libc::nice(steps) };
}

/// Has the calling thread run only on a core that is otherwise idle. At a mere low priority it would
/// make that core look busy, and the threads that wake would crowd onto another.
pub(crate) fn run_when_idle() {
    // SAFETY: zeros are a valid `sched_param`, which outlives the call. 0 is the calling thread.
    let refused = unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
    if refused != 0 {
        lower_priority(STEPS_TO_LOWEST);
    }
}

/// Makes all threads share one heap, so that what one frees another can use and the memory limits
/// hold for the process as a whole; and keeps packet buffers from going back to the kernel, only
/// to be faulted in again a millisecond later.
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    {
        /// Smaller buffers, such as those for packets, come from the heap and are used again.
        const MIN_MAPPED_BYTES: c_int = 4 << 20;
        /// The heap keeps this much free memory before it gives any back to the kernel.
        const KEPT_FREE_BYTES: c_int = 12 << 20;
        // SAFETY: `mallopt` takes integers only.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1);
            libc::mallopt(libc::M_MMAP_THRESHOLD, MIN_MAPPED_BYTES);
            libc::mallopt(libc::M_TRIM_THRESHOLD, KEPT_FREE_BYTES);
        }
    }
}
