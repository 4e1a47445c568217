//! A pipe as the place for a stream.
//!
//! A pipe cannot take bytes back. So each segment is collected in memory and checked against its own
//! digest, and only then does the [`Assembler`](super::download::Assembler) give it to the thread
//! that writes.

mod buffer;
mod output;
mod sink;

pub(crate) use output::{PipeOutput, is_fifo, start_writing};
pub(crate) use sink::PipeSink;
