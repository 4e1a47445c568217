//! The extension module `rqcast._rqcast`, which the Python package `rqcast` exports.
//!
//! The doc comments of its classes are their Python docstrings, and `source/rqcast/_rqcast.pyi` has
//! their types. All coding runs with the GIL released. A decoder is behind a mutex, so that threads
//! can share it, and no thread waits for that mutex while it has the GIL.

mod block;
mod bytes;
mod error;
mod object;
mod oti;

use pyo3::prelude::*;

/// The name of the vector code that runs on this processor.
#[pyfunction]
fn kernel() -> &'static str {
    rqcast::fec::Kernel::best().name()
}

/// Frees the plans and the buffers that are kept to speed up the next block.
#[pyfunction]
fn clear_caches(py: Python<'_>) {
    py.detach(rqcast::fec::clear_caches);
}

#[pymodule]
mod _rqcast {
    #[pymodule_export]
    use super::{
        block::{BlockDecoder, BlockEncoder},
        clear_caches,
        error::{Error, NeedMoreSymbols, TooCostly},
        kernel,
        object::{ObjectDecoder, ObjectEncoder},
        oti::{Block, Oti, Scheme},
    };

    #[pymodule_export]
    #[expect(non_upper_case_globals, reason = "it is Python's name")]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
