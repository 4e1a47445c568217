//! The cores run in memory: for the simulation, the property tests and the fuzzers.

#[cfg(test)]
mod properties;
mod receiver;
mod sender;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod steered_lan;
#[cfg(test)]
mod steering;
pub mod targets;
