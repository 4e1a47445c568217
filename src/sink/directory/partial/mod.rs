//! The sink that keeps downloads in `.rqcast/partial/`, and delivers them through the store.

mod directory_sink;
mod fence;
mod files;
mod inventory;
mod unjournaled;

pub(crate) use directory_sink::DirectorySink;
#[cfg(any(test, fuzzing))]
pub(crate) use files::Download;
#[cfg(test)]
pub(crate) use inventory::Inventory;
