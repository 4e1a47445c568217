//! Reading and writing what another program may have left non-blocking, as ssh and node do.

use std::io;
use std::io::{Read, Write};
use std::time::Duration;

/// The pause before another try starts at the first of these, and doubles up to the second.
const MIN_PAUSE: Duration = Duration::from_micros(50);
const MAX_PAUSE: Duration = Duration::from_millis(10);

/// A reader or a writer that waits while it is empty or full.
pub(crate) struct Blocking<T>(pub(crate) T);

fn persist<R>(mut operation: impl FnMut() -> io::Result<R>) -> io::Result<R> {
    let mut pause = MIN_PAUSE;
    loop {
        match operation() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                std::thread::sleep(pause);
                pause = (2 * pause).min(MAX_PAUSE);
            }
            result => return result,
        }
    }
}

impl<T: Read> Read for Blocking<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        persist(|| self.0.read(buffer))
    }
}

impl<T: Write> Write for Blocking<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        persist(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        persist(|| self.0.flush())
    }
}
