//! Reading from start to end on a thread of its own. A read can block for ever, and must not keep
//! what has come from being offered.

use std::fs::File;
use std::io;
use std::io::{Read, Seek, SeekFrom};
use std::sync::mpsc;

use crate::base;
use crate::base::blocking::Blocking;
use crate::base::error::Error;
use crate::source::input::Reader;
use crate::sys::FileTypeExt;

/// One read takes up to what a pipe holds by default.
const READ_BYTES: usize = 64 << 10;
/// Reading runs this many reads ahead of whoever takes them.
const QUEUED_READS: usize = 4;

pub(super) enum Piece {
    Bytes(Vec<u8>),
    End,
}

/// The last thing to come is the end or an error.
pub(super) type Pieces = mpsc::Receiver<io::Result<Piece>>;

pub(super) fn start_reading(reader: &Reader) -> Result<Pieces, Error> {
    let open: Box<dyn FnOnce() -> io::Result<Box<dyn Read + Send>> + Send> = match reader.clone() {
        Reader::Path(path) => Box::new(move || Ok(Box::new(File::open(path)?))),
        Reader::Given { reader, .. } => {
            let reader = reader.take("reader")?;
            Box::new(|| Ok(reader))
        }
    };
    let (pieces, queue) = mpsc::sync_channel(QUEUED_READS);
    let work = move || {
        let result = open().and_then(|reader| pass_on(Blocking(reader), &pieces));
        let _ = pieces.send(result.map(|()| Piece::End));
    };
    base::spawn("input", work).map_err(Error::thread)?;
    Ok(queue)
}

/// Returns how many bytes the reader will give, if that can be known.
pub(super) fn expected_size(reader: &Reader) -> Option<u64> {
    let size = match reader {
        Reader::Given { expected_size, .. } => (*expected_size)?,
        Reader::Path(path) => {
            let kind = path.metadata().ok()?.file_type();
            // Opening a FIFO would wait for its writer.
            let has_size = kind.is_file() || kind.is_block_device();
            has_size.then(|| File::open(path)?.seek(SeekFrom::End(0)))?.ok()?
        }
    };
    (size > 0).then_some(size)
}

fn pass_on(mut reader: impl Read, pieces: &mpsc::SyncSender<io::Result<Piece>>) -> io::Result<()> {
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let length = reader.read(&mut buffer)?;
        if length == 0 || pieces.send(Ok(Piece::Bytes(buffer[..length].to_vec()))).is_err() {
            return Ok(());
        }
    }
}
