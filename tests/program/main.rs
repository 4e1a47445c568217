//! The real binary: over multicast in private network namespaces, and through capture files.

#[path = "../support/lan.rs"]
mod lan;
mod support;

mod captures;
mod daemon;
mod interop;
mod interruptions;
mod networks;
mod reports;
mod security;
mod transfer;
mod trees;
mod usage;
