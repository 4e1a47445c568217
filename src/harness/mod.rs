//! The cores run in memory: for the simulation, the property tests and the fuzzers.

mod host;
#[cfg(test)]
mod properties;
#[cfg(test)]
mod simulation;
mod station;
pub mod targets;
