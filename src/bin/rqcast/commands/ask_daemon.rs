//! Asking the daemon through one of its sockets.

use std::io::{self, BufReader, Read, Write};
use std::path::Path;
use std::time::Duration;

use rqcast::internals::text::Printable;
use serde::de::DeserializeOwned;

use crate::exit::Fatal;
use crate::sys::socket::LocalStream;

/// Whatever has the socket can neither hold a command up nor fill its memory.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 64 << 20;

/// Sends the request, which for the status is empty, and reads the answer as JSON.
pub(super) fn ask<Answer: DeserializeOwned>(socket: &Path, request: &str) -> io::Result<Answer> {
    let mut socket = LocalStream::connect(socket)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.write_all(request.as_bytes())?;
    Ok(serde_json::from_reader(BufReader::new(socket.take(MAX_ANSWER_BYTES)))?)
}

pub(super) fn no_answer(socket: &Path, error: &io::Error) -> Fatal {
    let socket = Printable::path(socket);
    Fatal::failed(format!(
        "no daemon answers at {socket}: {error}; start it, or give --status-socket"
    ))
}
