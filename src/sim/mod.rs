//! The real sender and receivers on a virtual network: for tests, and for the fuzzers' targets.

#[cfg(test)]
mod lan;
#[cfg(test)]
mod path;
#[cfg(test)]
mod port;
mod receiver;
pub(crate) mod sender;
#[cfg(test)]
mod source;
pub mod targets;
#[cfg(test)]
mod tests;
