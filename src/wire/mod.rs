//! What travels in packets, from bytes to checked types and back. `docs/protocol.md` describes it.

mod attributes;
pub(crate) mod bundle;
pub(crate) mod dial;
mod encoding;
pub(crate) mod fdt;
mod file_name;
mod gzip;
mod ids;
pub(crate) mod index;
pub(crate) mod manifest;
mod name;
pub(crate) mod packet;
mod patterns;
pub(crate) mod record;
pub(crate) mod report;

pub(crate) use attributes::{Attributes, Mtime};
pub(crate) use encoding::Encoding;
pub use file_name::FileName;
pub(crate) use ids::{Esi, InstanceId, PartIndex, Sbn, Toi, Tsi};
pub(crate) use name::{Name, NameError, STATE_DIRECTORY};
pub(crate) use patterns::Patterns;
pub(crate) use report::Report;
