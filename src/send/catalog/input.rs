//! Reading a pipe or a file from start to end, on a thread of its own. A read can block for ever, and
//! must not keep what has come from being offered.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::mpsc;

use crate::base;

/// One read takes up to what a pipe holds by default.
const READ_BYTES: usize = 64 << 10;
/// Reading runs this many reads ahead of whoever takes them.
const QUEUED_READS: usize = 4;

pub(super) enum Input {
    Bytes(Vec<u8>),
    End,
}

/// Reads the file, or without one standard input. The last thing to come is the end or an error.
pub(super) fn start_reading(
    path: Option<PathBuf>,
) -> io::Result<mpsc::Receiver<io::Result<Input>>> {
    let (inputs, queue) = mpsc::sync_channel(QUEUED_READS);
    base::spawn("input", move || {
        let result = match path {
            Some(path) => File::open(path).and_then(|file| pass_on(file, &inputs)),
            None => pass_on(io::stdin(), &inputs),
        };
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
