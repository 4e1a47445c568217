//! Encoding and decoding of objects in memory: blocks, sub-blocks and symbol groups.

mod decoder;
mod encoder;
mod lazy_encoder;

pub use decoder::{DecodedBlock, ObjectDecoder};
pub use encoder::ObjectEncoder;
