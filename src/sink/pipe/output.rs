//! The thread that writes a stream out. Its reader may keep it waiting for any time.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::blocking::Blocking;
use crate::base::digest::{Algorithms, Hasher};
use crate::base::error::Error;
use crate::base::handover::Handover;
use crate::base::text::Printable;
use crate::base::{self, text};
use crate::sink::download::{Assembler, Next, StreamEnd};
use crate::sys::FileTypeExt;

/// Progress is counted after each write of this size, so that a slow reader is seen to make some.
const WRITE_BYTES: usize = 64 << 10;

#[derive(Clone, PartialEq)]
pub(crate) enum PipeOutput {
    Writer(Handover<Box<dyn Write + Send>>),
    /// It is opened by the thread, since that waits for a reader.
    Fifo(PathBuf),
}

pub(crate) fn is_fifo(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}

/// Starts the thread. It tells `warn` of each gap that it goes on after.
pub(crate) fn start_writing(
    output: &PipeOutput,
    assembler: Arc<Assembler>,
    warn: impl Fn(String) + Send + 'static,
) -> Result<(), Error> {
    let mut place = String::new();
    let open: Box<dyn FnOnce() -> io::Result<Box<dyn Write + Send>> + Send> = match output.clone() {
        PipeOutput::Writer(writer) => {
            let writer = writer.take("writer")?;
            Box::new(|| Ok(writer))
        }
        PipeOutput::Fifo(path) => {
            place = format!(" to {}", Printable::path(&path));
            Box::new(move || {
                let fifo = File::options().write(true).open(path)?;
                if fifo.metadata()?.file_type().is_fifo() {
                    Ok(Box::new(fifo))
                } else {
                    Err(io::Error::other("it is not a FIFO"))
                }
            })
        }
    };
    base::spawn("pipe", move || {
        let end = open().and_then(|writer| write_stream(Blocking(writer), &assembler, warn));
        assembler.finish(end.unwrap_or_else(|error| {
            StreamEnd::Failed(format!(
                "cannot write the stream{place}: {error}; see what has become of its reader"
            ))
        }));
    })
    .map(drop)
    .map_err(Error::thread)
}

fn write_stream(
    mut file: impl Write,
    assembler: &Assembler,
    warn: impl Fn(String),
) -> io::Result<StreamEnd> {
    let mut hasher = Hasher::new(Algorithms::Sha256);
    let mut missed = 0;
    let mut has_broken_off = false;
    loop {
        let next = assembler.next();
        let size = assembler.progress().position;
        match next {
            Next::Write(bytes) => {
                for chunk in bytes.chunks(WRITE_BYTES) {
                    hasher.update(chunk);
                    file.write_all(chunk)?;
                    file.flush()?;
                    assembler.count_written(chunk.len());
                }
            }
            Next::Skip(gap) => {
                missed += gap.end - gap.start;
                warn(format!(
                    "bytes {} to {} of the stream were missed; going on after them",
                    gap.start,
                    gap.end - 1
                ));
            }
            Next::BreakOff(position) => {
                has_broken_off = true;
                warn(format!(
                    "the stream breaks off at byte {position}, and whatever followed was missed; \
                     waiting for its sender's next stream"
                ));
            }
            Next::Finish(..) if has_broken_off => {
                let detail = "the stream has ended, and an earlier one had broken off";
                return Ok(StreamEnd::Incomplete(detail.into()));
            }
            Next::Finish(..) if missed > 0 => {
                return Ok(StreamEnd::Incomplete(format!(
                    "the stream has ended, and {} of it was missed",
                    text::size(missed)
                )));
            }
            Next::Finish(name, sha256) if sha256 == hasher.sha256() => {
                return Ok(StreamEnd::Complete { name, size, sha256 });
            }
            Next::Finish(..) => {
                return Ok(StreamEnd::Failed("the stream does not match its digest, though each segment did; --trust keeps forged ones out".into()));
            }
            Next::GiveUp if size == 0 => {
                return Ok(StreamEnd::Incomplete("the start of the stream was missed; start the receiver first, or give it --from-now".into()));
            }
            Next::GiveUp => {
                return Ok(StreamEnd::Incomplete(format!(
                    "the stream breaks off at byte {size}: its sender has stopped, has dropped this receiver, or needs more --repair"
                )));
            }
        }
    }
}
