//! The thread that writes a stream out. Its reader may keep it waiting for any time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::assembler::{Assembler, Next, StreamEnd};
use crate::base::digest::{Algorithms, Hasher};
use crate::base::linux::pipes::Blocking;
use crate::base::text::Printable;
use crate::base::{self, text};

/// Progress is counted after each write of this size, so that a slow reader is seen to make some.
const WRITE_BYTES: usize = 64 << 10;

pub(crate) enum PipeOutput {
    StandardOutput(File),
    /// It is opened by the thread, since that waits for a reader.
    Fifo(PathBuf),
}

impl PipeOutput {
    /// Whether `--to` means a pipe with this path.
    pub(crate) fn is_meant_by(path: &Path) -> bool {
        is_standard_output(path)
            || fs::metadata(path).is_ok_and(|found| found.file_type().is_fifo())
    }

    /// A stream gets standard output to itself. Whatever else the process would have
    /// written there goes to standard error from now on.
    pub(crate) fn take(path: &Path) -> io::Result<Self> {
        if !is_standard_output(path) {
            return Ok(Self::Fifo(path.into()));
        }
        let own = io::stdout().as_fd().try_clone_to_owned()?;
        nix::unistd::dup2_stdout(io::stderr())?;
        Ok(Self::StandardOutput(own.into()))
    }
}

/// Whether the path is `-`, or any name of the same file, such as `/dev/stdout`.
fn is_standard_output(path: &Path) -> bool {
    let is_same_file = || {
        let named = fs::metadata(path).ok()?;
        let own = File::from(io::stdout().as_fd().try_clone_to_owned().ok()?).metadata().ok()?;
        Some(named.dev() == own.dev() && named.ino() == own.ino())
    };
    path == Path::new("-") || is_same_file() == Some(true)
}

/// Starts the thread. It tells `warn` of each gap that it goes on after.
pub(crate) fn start_writing(
    output: PipeOutput,
    assembler: Arc<Assembler>,
    warn: impl Fn(String) + Send + 'static,
) -> io::Result<()> {
    base::spawn("pipe", move || {
        let place = match &output {
            PipeOutput::StandardOutput(_) => "standard output".to_owned(),
            PipeOutput::Fifo(path) => Printable::path(path).to_string(),
        };
        let end = write_stream(output, &assembler, warn);
        assembler.finish(end.unwrap_or_else(|error| {
            StreamEnd::Failed(format!(
                "cannot write the stream to {place}: {error}; see what has become of its reader"
            ))
        }));
    })?;
    Ok(())
}

fn write_stream(
    output: PipeOutput,
    assembler: &Assembler,
    warn: impl Fn(String),
) -> io::Result<StreamEnd> {
    let mut file = Blocking(match output {
        PipeOutput::StandardOutput(file) => file,
        PipeOutput::Fifo(path) => File::options().write(true).open(path)?,
    });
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
