//! Cutting what a reader gives into parts as it comes. A [`stream`] keeps only a window of them, in
//! memory. Any other input is kept whole in a [`spool`] file, for receivers that come late.

mod growing_file;
mod reader;
mod spool;
mod stream;

use std::sync::mpsc;

use growing_file::{GrowingFile, Halt};
use reader::{expected_size, start_reading};
use stream::StreamCutter;

use super::compress::Compression;
use super::input::Reader;
use super::outbox::{Outbox, Wakeup};
use super::settings::{Settings, SharedRate};
use crate::base;
use crate::base::error::Error;
use crate::proto::sender::RunKind;
use crate::wire::Name;

pub(super) fn start(
    name: Name,
    reader: &Reader,
    settings: Settings,
    rate: SharedRate,
    outbox: Outbox,
    wakeups: mpsc::Receiver<Wakeup>,
) -> Result<(), Error> {
    let label = match reader {
        _ if settings.policy.is_stream() => "the stream",
        Reader::Given { label, .. } => label,
        Reader::Path(_) => "the input",
    };
    let mut file =
        GrowingFile::new(name, label, expected_size(reader), Compression::of(&settings), outbox);
    let pieces = start_reading(reader)?;
    let work = move || {
        let result = match settings.policy.kind {
            RunKind::Stream(stream) => {
                StreamCutter::new(&mut file, settings.profile, stream, rate, pieces, wakeups).run()
            }
            RunKind::Files { .. } | RunKind::HotFolder { .. } => {
                spool::run(&mut file, settings.profile, &pieces, &wakeups)
            }
        };
        if let Err(Halt::Failed(reason)) = result {
            file.abandon(reason);
        }
    };
    base::spawn("segment", work).map(drop).map_err(Error::thread)
}
