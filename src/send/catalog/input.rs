//! Reading a pipe or a file from start to end, on a thread of its own. A read can block for ever, and
//! must not keep what has come from being offered.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use crate::base;
use crate::base::linux::pipes::Blocking;

/// One read takes up to what a pipe holds by default.
const READ_BYTES: usize = 64 << 10;
/// Reading runs this many reads ahead of whoever takes them.
const QUEUED_READS: usize = 4;

pub(super) enum Input {
    Bytes(Vec<u8>),
    End,
}

/// Returns how many bytes the file, or without one standard input, will give, if that can be known.
pub(super) fn expected_size(path: Option<&Path>) -> Option<u64> {
    let has_size =
        |metadata: Metadata| metadata.is_file() || metadata.file_type().is_block_device();
    // Opening a FIFO would wait for its writer.
    if path.is_some_and(|path| !path.metadata().is_ok_and(has_size)) {
        return None;
    }
    let mut file = open(path).ok().filter(|file| file.metadata().is_ok_and(has_size))?;
    let start = file.stream_position().ok()?;
    let end = file.seek(SeekFrom::End(0)).ok()?;
    file.seek(SeekFrom::Start(start)).ok()?;
    end.checked_sub(start).filter(|&size| size > 0)
}

fn open(path: Option<&Path>) -> io::Result<File> {
    match path {
        Some(path) => File::open(path),
        None => Ok(io::stdin().as_fd().try_clone_to_owned()?.into()),
    }
}

/// Reads the file, or without one standard input. The last thing to come is the end or an error.
pub(super) fn start_reading(
    path: Option<PathBuf>,
) -> io::Result<mpsc::Receiver<io::Result<Input>>> {
    let (inputs, queue) = mpsc::sync_channel(QUEUED_READS);
    base::spawn("input", move || {
        let result = open(path.as_deref()).and_then(|file| pass_on(Blocking(file), &inputs));
        let _ = inputs.send(result.map(|()| Input::End));
    })?;
    Ok(queue)
}

fn pass_on(mut reader: impl Read, inputs: &mpsc::SyncSender<io::Result<Input>>) -> io::Result<()> {
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let length = match reader.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        };
        if length == 0 || inputs.send(Ok(Input::Bytes(buffer[..length].to_vec()))).is_err() {
            return Ok(());
        }
    }
}
