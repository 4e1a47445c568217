//! The schemes, and an object's parameters.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use rqcast::fec;

use crate::bytes::Input;
use crate::error::exception;

/// A way of coding a source block.
#[pyclass(module = "rqcast", frozen, eq, hash, from_py_object)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    #[pyo3(name = "RAPTORQ")]
    RaptorQ,
    #[pyo3(name = "RAPTOR")]
    Raptor,
    #[pyo3(name = "NO_CODE")]
    NoCode,
    #[pyo3(name = "REED_SOLOMON")]
    ReedSolomon,
}

#[pymethods]
impl Scheme {
    /// A scheme is pickled by its name, which is also its `repr`.
    fn __reduce__<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyString>> {
        slf.as_any().repr()
    }
}

impl From<Scheme> for fec::Scheme {
    fn from(scheme: Scheme) -> Self {
        match scheme {
            Scheme::RaptorQ => Self::RaptorQ,
            Scheme::Raptor => Self::Raptor,
            Scheme::NoCode => Self::NoCode,
            Scheme::ReedSolomon => Self::ReedSolomon,
        }
    }
}

/// Where a source block lies in its object.
#[pyclass(module = "rqcast", frozen, get_all)]
pub(crate) struct Block {
    /// The position of its first byte.
    offset: u64,
    /// Its length in bytes, without padding.
    length: u64,
    /// K, the number of its source symbols.
    symbols: u32,
}

#[pymethods]
impl Block {
    fn __repr__(&self) -> String {
        let Self { offset, length, symbols } = self;
        format!("Block(offset={offset}, length={length}, symbols={symbols})")
    }
}

/// F, T, Z, N and Al, in the order in which `Oti` takes them.
type Parameters = (u64, usize, u32, u16, u8);

/// Everything that a decoder must know about an object: F, T, Z, N and Al of RFC 6330 §4.4.1.2.
#[pyclass(module = "rqcast", frozen, eq, hash)]
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Oti {
    pub(crate) inner: fec::Oti,
    /// The scheme.
    #[pyo3(get)]
    scheme: Scheme,
}

#[pymethods]
impl Oti {
    #[new]
    #[pyo3(signature = (
        transfer_length, symbol_size, blocks, sub_blocks = 1, alignment = 1, *, scheme = Scheme::RaptorQ
    ))]
    fn new(
        transfer_length: u64,
        symbol_size: u16,
        blocks: u32,
        sub_blocks: u16,
        alignment: u8,
        scheme: Scheme,
    ) -> PyResult<Self> {
        let oti = fec::Oti::new(
            scheme.into(),
            transfer_length,
            symbol_size,
            blocks,
            sub_blocks,
            alignment,
        );
        Ok(Self { inner: oti.map_err(exception)?, scheme })
    }

    /// As few blocks as possible of at most `max_symbols` each. Blocks of a few megabytes are fastest.
    #[staticmethod]
    #[pyo3(signature = (transfer_length, symbol_size, max_symbols, *, scheme = Scheme::RaptorQ))]
    fn with_block_length(
        transfer_length: u64,
        symbol_size: u16,
        max_symbols: u32,
        scheme: Scheme,
    ) -> PyResult<Self> {
        let oti =
            fec::Oti::with_block_length(scheme.into(), transfer_length, symbol_size, max_symbols);
        Ok(Self { inner: oti.map_err(exception)?, scheme })
    }

    /// The parameters that RFC 6330 §4.3 and RFC 5053 §4.2 recommend.
    #[staticmethod]
    #[pyo3(signature = (transfer_length, max_payload, working_memory, *, scheme = Scheme::RaptorQ))]
    fn derive(
        transfer_length: u64,
        max_payload: u16,
        working_memory: u64,
        scheme: Scheme,
    ) -> PyResult<Self> {
        let oti = fec::Oti::derive(scheme.into(), transfer_length, max_payload, working_memory);
        Ok(Self { inner: oti.map_err(exception)?, scheme })
    }

    /// The parameters that `with_defaults` of the `raptorq` package takes for these two values.
    #[staticmethod]
    fn from_raptorq_defaults(transfer_length: u64, max_payload: u16) -> PyResult<Self> {
        let oti = fec::Oti::from_raptorq_defaults(transfer_length, max_payload);
        Ok(Self { inner: oti.map_err(exception)?, scheme: Scheme::RaptorQ })
    }

    /// Reads the encoded form.
    #[staticmethod]
    #[pyo3(signature = (data, *, scheme = Scheme::RaptorQ))]
    fn from_bytes(data: Input, scheme: Scheme) -> PyResult<Self> {
        let oti = fec::Oti::from_bytes(scheme.into(), &data);
        Ok(Self { inner: oti.map_err(exception)?, scheme })
    }

    /// The encoded form, which has 12 bytes for RaptorQ.
    fn to_bytes(&self) -> Vec<u8> {
        self.inner.to_bytes()
    }

    /// The place of the block `sbn`.
    fn block(&self, sbn: u32) -> PyResult<Block> {
        let block = self.inner.block(sbn).map_err(exception)?;
        Ok(Block { offset: block.offset, length: block.length, symbols: block.symbols })
    }

    /// F, the object's length in bytes.
    #[getter]
    fn transfer_length(&self) -> u64 {
        self.inner.transfer_length()
    }

    /// T, the length of a symbol in bytes.
    #[getter]
    fn symbol_size(&self) -> usize {
        self.inner.symbol_size()
    }

    /// Z, the number of source blocks.
    #[getter]
    fn blocks(&self) -> u32 {
        self.inner.blocks()
    }

    /// N, the number of sub-blocks in each block.
    #[getter]
    fn sub_blocks(&self) -> u16 {
        self.inner.sub_blocks()
    }

    /// Al, of which every sub-symbol's length is a multiple.
    #[getter]
    fn alignment(&self) -> u8 {
        self.inner.alignment()
    }

    /// Gives `pickle` and `copy` the arguments that make an equal value.
    fn __getnewargs_ex__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(Parameters, Bound<'py, PyDict>)> {
        let keywords = PyDict::new(py);
        keywords.set_item("scheme", self.scheme)?;
        let parameters = (
            self.transfer_length(),
            self.symbol_size(),
            self.blocks(),
            self.sub_blocks(),
            self.alignment(),
        );
        Ok((parameters, keywords))
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!(
            "Oti({}, {}, {}, {}, {}, scheme={})",
            self.transfer_length(),
            self.symbol_size(),
            self.blocks(),
            self.sub_blocks(),
            self.alignment(),
            Bound::new(py, self.scheme)?.into_any().repr()?,
        ))
    }
}
