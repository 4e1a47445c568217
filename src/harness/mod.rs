//! The cores run in memory: for the simulation, the property tests and the fuzzers.

#[cfg(test)]
mod properties;
mod receiver;
mod sender;
#[cfg(test)]
mod simulation;
pub mod targets;
