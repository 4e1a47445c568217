//! The codecs of a whole object.

use std::sync::{Mutex, MutexGuard};

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};
use rqcast::fec::{self, PayloadId};

use crate::bytes::{self, Input, Span};
use crate::error::exception;
use crate::oti::Oti;

/// A packet is a FEC Payload ID of this many bytes, and then its symbols.
const PAYLOAD_ID_BYTES: usize = 4;
/// Packets are made or taken in batches of about this many bytes, for one release of the GIL each.
/// A batch stays in cache, and an endless source of packets takes no more memory than that.
const BATCH_BYTES: usize = 1 << 20;

/// Makes any symbol of any block of an object.
///
/// A block is encoded when its first repair symbol is asked for. Threads can share an encoder, and
/// each work on a block.
#[pyclass(module = "rqcast", frozen)]
pub(crate) struct ObjectEncoder {
    inner: fec::ObjectEncoder,
    oti: fec::Oti,
}

#[pymethods]
impl ObjectEncoder {
    #[new]
    fn new(py: Python<'_>, oti: &Oti, data: Input) -> PyResult<Self> {
        let oti = oti.inner;
        let encoder = py.detach(|| fec::ObjectEncoder::new(oti, &data));
        Ok(Self { inner: encoder.map_err(exception)?, oti })
    }

    /// An encoder for the block `sbn` alone, from the bytes that `oti.block(sbn)` names.
    #[staticmethod]
    fn for_block(py: Python<'_>, oti: &Oti, sbn: u32, data: Input) -> PyResult<Self> {
        let oti = oti.inner;
        let encoder = py.detach(|| fec::ObjectEncoder::for_block(oti, sbn, &data));
        Ok(Self { inner: encoder.map_err(exception)?, oti })
    }

    fn __copy__(&self) -> Self {
        Self { inner: self.inner.clone(), oti: self.oti }
    }

    /// Yields each block's source packets and `repair_per_block` of its repair packets, block after
    /// block. Each is made when it is asked for.
    fn iter_packets(&self, repair_per_block: u32) -> PacketIterator {
        PacketIterator(Mutex::new(Box::new(self.inner.packets(repair_per_block))))
    }

    /// Makes `count` symbols of a block from the ESI `first` on, end to end.
    fn symbols<'py>(
        &self,
        py: Python<'py>,
        sbn: u32,
        first: u32,
        count: u32,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let span = self.span(sbn, first, count)?;
        if span.esis.is_empty() {
            return Ok(PyBytes::new(py, &[]));
        }
        bytes::filled(py, span.length, |out| self.inner.symbol(PayloadId { sbn, esi: first }, out))
    }

    /// Makes the same symbols as packets, each of a 4-byte FEC Payload ID and one symbol.
    fn packets<'py>(
        &self,
        py: Python<'py>,
        sbn: u32,
        first: u32,
        count: u32,
    ) -> PyResult<Bound<'py, PyList>> {
        let Span { esis, .. } = self.span(sbn, first, count)?;
        let packet_size = PAYLOAD_ID_BYTES + self.oti.symbol_size();
        let batch_packets = BATCH_BYTES / packet_size;
        let mut buffer = vec![0; batch_packets.min(esis.len()) * packet_size];
        let packets = PyList::empty(py);
        for esi in esis.clone().step_by(batch_packets) {
            let remaining = (esis.end - esi) as usize;
            let batch = &mut buffer[..batch_packets.min(remaining) * packet_size];
            py.detach(|| self.write_packets(PayloadId { sbn, esi }, batch)).map_err(exception)?;
            for packet in batch.chunks(packet_size) {
                packets.append(PyBytes::new_with(py, packet_size, |out| {
                    out.copy_from_slice(packet);
                    Ok(())
                })?)?;
            }
            py.check_signals()?;
        }
        Ok(packets)
    }
}

impl ObjectEncoder {
    fn span(&self, sbn: u32, first: u32, count: u32) -> PyResult<Span> {
        let block = self.oti.block(sbn).map_err(exception)?;
        let limit = self.oti.scheme().encoding_symbols(block.symbols);
        Span::new(first, count, limit, self.oti.symbol_size())
    }

    /// Fills `out` with packets, from the symbol `first` on.
    fn write_packets(&self, first: PayloadId, out: &mut [u8]) -> Result<(), fec::Error> {
        let packets = out.chunks_mut(PAYLOAD_ID_BYTES + self.oti.symbol_size());
        for (esi, packet) in (first.esi..).zip(packets) {
            let id = PayloadId { sbn: first.sbn, esi };
            let (header, symbol) = packet.split_at_mut(PAYLOAD_ID_BYTES);
            header.copy_from_slice(&id.to_bytes(self.oti.scheme())?);
            self.inner.symbol(id, symbol)?;
        }
        Ok(())
    }
}

type Packets = dyn Iterator<Item = Result<fec::Packet, fec::Error>> + Send;

/// The packets of an object, from `ObjectEncoder.iter_packets`.
#[pyclass(module = "rqcast", frozen)]
struct PacketIterator(Mutex<Box<Packets>>);

#[pymethods]
impl PacketIterator {
    fn __iter__(slf: Py<Self>) -> Py<Self> {
        slf
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let next = py.detach(|| self.0.lock().expect("encoding does not panic").next());
        next.map(|packet| bytes::copied(py, packet.map_err(exception)?.as_bytes())).transpose()
    }
}

/// Collects an object's symbols in any order, and decodes each block as soon as it can.
///
/// A block takes its memory when its first symbol comes. Check `oti.transfer_length` before you make
/// a decoder for an OTI from a stranger.
#[pyclass(module = "rqcast", frozen)]
pub(crate) struct ObjectDecoder {
    inner: Mutex<fec::ObjectDecoder>,
    scheme: fec::Scheme,
}

#[pymethods]
impl ObjectDecoder {
    #[new]
    fn new(oti: &Oti) -> Self {
        Self { inner: Mutex::new(fec::ObjectDecoder::new(oti.inner)), scheme: oti.inner.scheme() }
    }

    /// Adds symbols of a block that lie end to end, from the ESI `first` on. Returns whether that
    /// block is now decoded.
    fn push(&self, py: Python<'_>, sbn: u32, first: u32, symbols: Input) -> PyResult<bool> {
        py.detach(|| self.lock().push(PayloadId { sbn, esi: first }, &symbols)).map_err(exception)
    }

    /// Adds one packet, and returns whether every block is now decoded.
    fn push_packet(&self, py: Python<'_>, packet: Input) -> PyResult<bool> {
        py.detach(|| self.push_batch(&[packet]).map(|()| self.lock().is_complete()))
    }

    /// Adds packets, each of a 4-byte FEC Payload ID and one or more symbols. Returns whether every
    /// block is now decoded.
    ///
    /// A bad packet costs no other: its exception is raised once all the rest have been added.
    fn push_packets(&self, py: Python<'_>, packets: &Bound<'_, PyAny>) -> PyResult<bool> {
        let mut packets = packets.try_iter()?;
        let mut outcome = Ok(());
        loop {
            let mut batch = Vec::new();
            let has_more = gather(&mut packets, &mut batch);
            let pushed = py.detach(|| self.push_batch(&batch));
            outcome = outcome.and(pushed);
            if !has_more? {
                return outcome.map(|()| self.is_complete(py));
            }
            py.check_signals()?;
        }
    }

    /// Whether every block is decoded, those that were taken included.
    #[getter]
    fn is_complete(&self, py: Python<'_>) -> bool {
        py.detach(|| self.lock().is_complete())
    }

    /// How many distinct symbols it has. A block that is decoded counts as its K source symbols.
    #[getter]
    fn symbols_held(&self, py: Python<'_>) -> u64 {
        py.detach(|| self.lock().symbols_held())
    }

    /// The fewest further symbols that could complete the object.
    #[getter]
    fn symbols_needed(&self, py: Python<'_>) -> u64 {
        py.detach(|| self.lock().symbols_needed())
    }

    /// A decoder with the same symbols, which goes on by itself.
    fn __copy__(&self, py: Python<'_>) -> Self {
        Self { inner: Mutex::new(py.detach(|| self.lock().clone())), scheme: self.scheme }
    }

    /// Hands over the first block that is decoded and not yet taken, as its offset in the object and
    /// its bytes, or returns `None`. The decoder then holds only the blocks that are under way.
    fn take_block<'py>(&self, py: Python<'py>) -> PyResult<Option<(u64, Bound<'py, PyBytes>)>> {
        let taken = py.detach(|| self.lock().take_block()).map_err(exception)?;
        let Some(block) = taken else { return Ok(None) };
        Ok(Some((block.offset(), bytes::copied(py, block.bytes())?)))
    }

    /// Returns the object, or raises `NeedMoreSymbols`, after which more can be pushed. It raises
    /// `Error` once a block has been taken.
    fn finish<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let object = py.detach(|| self.lock().finish()).map_err(exception)?;
        bytes::copied(py, &object)
    }
}

impl ObjectDecoder {
    fn lock(&self) -> MutexGuard<'_, fec::ObjectDecoder> {
        self.inner.lock().expect("decoding does not panic")
    }

    /// Pushes every packet, and returns the first error.
    fn push_batch(&self, batch: &[Input]) -> PyResult<()> {
        let mut decoder = self.lock();
        let mut outcome = Ok(());
        for packet in batch {
            let pushed = match packet.split_first_chunk::<PAYLOAD_ID_BYTES>() {
                Some((&id, symbols)) => {
                    let id = PayloadId::from_bytes(self.scheme, id);
                    decoder.push(id, symbols).map(drop).map_err(exception)
                }
                None => Err(exception(fec::Error::ShortPacket(packet.len()))),
            };
            outcome = outcome.and(pushed);
        }
        outcome
    }
}

/// Moves the next packets to `batch`, and returns whether there may be more.
fn gather<'py>(
    packets: &mut impl Iterator<Item = PyResult<Bound<'py, PyAny>>>,
    batch: &mut Vec<Input>,
) -> PyResult<bool> {
    let mut bytes = 0;
    while bytes < BATCH_BYTES {
        let Some(packet) = packets.next() else { return Ok(false) };
        let packet: Input = packet?.extract()?;
        // An empty packet takes memory too.
        bytes += size_of::<Input>() + packet.len();
        batch.push(packet);
    }
    Ok(true)
}
