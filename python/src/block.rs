//! The codecs of one source block.

use std::sync::{Mutex, MutexGuard};

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rqcast::fec;

use crate::bytes::{self, Input, Span};
use crate::error::{Error, exception};
use crate::oti::Scheme;

/// Makes any symbol of one block, whose last symbol is padded with zeros.
#[pyclass(module = "rqcast", frozen)]
pub(crate) struct BlockEncoder {
    inner: fec::BlockEncoder,
    scheme: fec::Scheme,
    symbol_size: usize,
}

#[pymethods]
impl BlockEncoder {
    #[new]
    #[pyo3(signature = (data, symbol_size, *, scheme = Scheme::RaptorQ))]
    fn new(py: Python<'_>, data: Input, symbol_size: usize, scheme: Scheme) -> PyResult<Self> {
        let scheme = scheme.into();
        let encoder = py.detach(|| fec::BlockEncoder::new(scheme, &data, symbol_size));
        Ok(Self { inner: encoder.map_err(exception)?, scheme, symbol_size })
    }

    fn __copy__(&self) -> Self {
        Self { inner: self.inner.clone(), ..*self }
    }

    /// K, which is also the first repair symbol's ESI.
    #[getter]
    fn source_symbols(&self) -> u32 {
        self.inner.source_symbols()
    }

    /// Makes `count` symbols from the ESI `first` on, end to end.
    fn symbols<'py>(
        &self,
        py: Python<'py>,
        first: u32,
        count: u32,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let limit = self.scheme.encoding_symbols(self.source_symbols());
        let span = Span::new(first, count, limit, self.symbol_size)?;
        bytes::filled(py, span.length, |out| {
            for (esi, symbol) in span.esis.zip(out.chunks_mut(self.symbol_size)) {
                self.inner.symbol(esi, symbol)?;
            }
            Ok(())
        })
    }
}

/// Recovers one block of `length` bytes from any sufficient set of its symbols.
#[pyclass(module = "rqcast", frozen)]
pub(crate) struct BlockDecoder {
    inner: Mutex<fec::BlockDecoder>,
    symbol_size: usize,
}

#[pymethods]
impl BlockDecoder {
    #[new]
    #[pyo3(signature = (length, symbol_size, *, scheme = Scheme::RaptorQ))]
    fn new(py: Python<'_>, length: usize, symbol_size: usize, scheme: Scheme) -> PyResult<Self> {
        let decoder = py.detach(|| fec::BlockDecoder::new(scheme.into(), length, symbol_size));
        Ok(Self { inner: Mutex::new(decoder.map_err(exception)?), symbol_size })
    }

    /// Adds the `symbols`, which lie end to end, one for each of the `esis`.
    ///
    /// The block's last source symbol may lack its padding if it comes last. Duplicates are ignored.
    /// After an exception, the symbols before the bad one are kept.
    fn push(&self, py: Python<'_>, esis: &Bound<'_, PyAny>, symbols: Input) -> PyResult<()> {
        let count = symbols.len().div_ceil(self.symbol_size);
        // One more than is needed shows that there are too many, even if they never end.
        let esis = esis.try_iter()?.take(count + 1).map(|esi| esi?.extract());
        let esis = esis.collect::<PyResult<Vec<u32>>>()?;
        if esis.len() != count {
            let message = format!("these bytes are {count} symbols; give one ESI for each");
            return Err(Error::new_err(message));
        }
        let pushed = py.detach(|| {
            let mut decoder = self.lock();
            for (esi, symbol) in esis.into_iter().zip(symbols.chunks(self.symbol_size)) {
                decoder.push(esi, symbol)?;
            }
            Ok(())
        });
        pushed.map_err(exception)
    }

    /// Returns the block, or raises `NeedMoreSymbols`, after which more can be pushed.
    fn decode<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let length = py.detach(|| self.lock().decode().map(<[u8]>::len)).map_err(exception)?;
        bytes::filled(py, length, |out| {
            out.copy_from_slice(self.lock().decode()?);
            Ok(())
        })
    }

    /// How many distinct symbols it has. A block that is decoded counts as its K source symbols.
    #[getter]
    fn symbols_held(&self, py: Python<'_>) -> u32 {
        py.detach(|| self.lock().symbols_held())
    }

    /// The fewest further symbols that could complete the block.
    #[getter]
    fn symbols_needed(&self, py: Python<'_>) -> u32 {
        py.detach(|| self.lock().symbols_needed())
    }

    /// A decoder with the same symbols, which goes on by itself.
    fn __copy__(&self, py: Python<'_>) -> Self {
        Self { inner: Mutex::new(py.detach(|| self.lock().clone())), symbol_size: self.symbol_size }
    }

    /// Sets the most unknowns that may be left to dense elimination, whose cost is cubic. Only ESIs
    /// picked for the purpose reach the default of 2,048.
    fn set_work_limit(&self, py: Python<'_>, unknowns: usize) {
        py.detach(|| self.lock().set_work_limit(unknowns));
    }
}

impl BlockDecoder {
    fn lock(&self) -> MutexGuard<'_, fec::BlockDecoder> {
        self.inner.lock().expect("decoding does not panic")
    }
}
