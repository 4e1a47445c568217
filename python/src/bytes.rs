//! Bytes on their way in from Python, and out to it.

use std::ops::{Deref, Range};

use pyo3::exceptions::PyMemoryError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyMemoryView};
use rqcast::fec;

use crate::error::exception;

/// The content of any buffer, in a form that can be read without the GIL.
///
/// A `bytes` is read where it lies. Any other buffer is copied, because another thread could write
/// to it meanwhile. That also puts a strided one in order.
pub(crate) struct Input(PyBackedBytes);

impl FromPyObject<'_, '_> for Input {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(bytes) = object.cast::<PyBytes>() {
            return Ok(Self(bytes.to_owned().into()));
        }
        let view = PyMemoryView::from(&object)?;
        let copy = view.call_method0(intern!(object.py(), "tobytes"))?;
        Ok(Self(copy.cast_into::<PyBytes>()?.into()))
    }
}

impl Deref for Input {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// Makes a `bytes`, whose content `fill` writes without the GIL.
pub(crate) fn filled<'py>(
    py: Python<'py>,
    length: usize,
    fill: impl FnOnce(&mut [u8]) -> Result<(), fec::Error> + Send,
) -> PyResult<Bound<'py, PyBytes>> {
    PyBytes::new_with(py, length, |out| py.detach(|| fill(out)).map_err(exception))
}

/// Makes a `bytes` with this content. Unlike `PyBytes::new`, it does not panic if memory is short.
pub(crate) fn copied<'py>(py: Python<'py>, content: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
    filled(py, content.len(), |out| {
        out.copy_from_slice(content);
        Ok(())
    })
}

/// Consecutive symbols of one block that a caller has asked for.
pub(crate) struct Span {
    pub(crate) esis: Range<u32>,
    /// The bytes that they take end to end.
    pub(crate) length: usize,
}

impl Span {
    /// Checks that a block with `limit` ESIs has these, before any memory is taken for them.
    pub(crate) fn new(first: u32, count: u32, limit: u32, symbol_size: usize) -> PyResult<Self> {
        if count > limit.saturating_sub(first) {
            return Err(exception(fec::Error::UnknownSymbol(first.max(limit))));
        }
        let length = (count as usize).checked_mul(symbol_size);
        let Some(length) = length.filter(|&length| isize::try_from(length).is_ok()) else {
            return Err(PyMemoryError::new_err("out of memory; ask for fewer symbols at a time"));
        };
        Ok(Self { esis: first..first + count, length })
    }
}
