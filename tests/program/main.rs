//! The real binary: over multicast in private network namespaces, and through capture files.

#[path = "../support/lan.rs"]
mod lan;
mod support;

mod audit;
mod captures;
mod choosing;
mod clearing;
mod combinations;
mod compression;
mod daemon;
mod deliveries;
mod devices;
mod empty_root;
mod figures;
mod guide;
mod hosts;
mod instances;
mod interop;
mod interruptions;
mod keys;
mod links;
mod mirror;
mod networks;
mod places;
mod reach;
mod released;
mod releases;
mod reports;
mod screen;
mod security;
mod service;
mod sources;
mod steering;
mod streams;
mod transfer;
mod trees;
mod updates;
mod usage;
