//! Large vectors for the caller to keep, on huge pages where the system has them.

#![allow(unsafe_code)]

/// The size of a huge page on x86-64, and on ARM with pages of 4 KiB.
pub(in crate::fec) const HUGE_PAGE: usize = 2 << 20;

/// From this length on, allocators give a vector a mapping of its own. Its pages are then always
/// fresh, and the advice ends with the vector.
#[cfg(target_os = "linux")]
const ADVISED_FROM: usize = 32 << 20;

/// Makes a vector of zeros that is about to be written from end to end.
///
/// On small pages that takes a fault for each 4 KiB, which costs more than the writing does.
pub(in crate::fec) fn zeroed_vec(length: usize) -> Vec<u8> {
    let bytes = vec![0; length];
    #[cfg(target_os = "linux")]
    if length >= ADVISED_FROM {
        let start = bytes.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let whole_pages = &bytes[start..][..(length - start) / HUGE_PAGE * HUGE_PAGE];
        let address = whole_pages.as_ptr().cast_mut().cast();
        // SAFETY: the range lies within the vector, and this advice changes neither its content nor
        // its protection. It is only a hint, so a refusal does no harm.
        unsafe { libc::madvise(address, whole_pages.len(), libc::MADV_HUGEPAGE) };
    }
    bytes
}
