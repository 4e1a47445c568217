//! Compressing a stretch of bytes into zstd frames, on all cores.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;

use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

use super::part_rule::frame_length;
use crate::base::digest::Tag;
use crate::proto::sender::Profile;
use crate::source::Settings;
use crate::source::content::ReadError;

/// Each thread takes about 12 MiB, and this many outrun any disk.
const MAX_THREADS: usize = 16;

/// How a run compresses.
#[derive(Clone, Copy)]
pub(in crate::source) struct Compression {
    level: u8,
    profile: Profile,
}

#[derive(Default)]
pub(in crate::source) struct Frame {
    pub(in crate::source) plain: Vec<u8>,
    pub(in crate::source) compressed: Vec<u8>,
}

impl Compression {
    pub(in crate::source) fn of(settings: &Settings) -> Option<Self> {
        Some(Self { level: settings.policy.coding.compression_level?, profile: settings.profile })
    }

    /// What two runs must share for their parts and symbols to be the same.
    pub(in crate::source) fn tag(self) -> Tag {
        let version = zstd::zstd_safe::version_number().to_be_bytes();
        Tag::of(&[b"zstd", &version, &[self.level], &self.profile.identity()])
    }

    /// Hands `take` the frames of the first `length` bytes that `read` gives, in order.
    pub(in crate::source) fn for_each_frame(
        self,
        length: u64,
        read: impl Fn(u64, &mut [u8]) -> Result<(), ReadError> + Sync,
        mut take: impl FnMut(&Frame) -> Result<(), ReadError>,
    ) -> Result<(), ReadError> {
        let step = frame_length(self.profile.part_size);
        let count = length.div_ceil(step) as usize;
        let range_of = |number: usize| number as u64 * step..length.min((number as u64 + 1) * step);
        let threads =
            thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS).min(count);

        // The frames are dealt out to the threads in turn, so taking one from each in turn keeps
        // their order.
        thread::scope(|scope| {
            let mut lanes = Vec::new();
            for first in 0..threads {
                let (results, finished) = mpsc::sync_channel(1);
                let (used, spare) = mpsc::channel::<Frame>();
                let (read, range_of) = (&read, &range_of);
                let work = move || {
                    let mut compressor = Compressor::default();
                    for number in (first..count).step_by(threads) {
                        let mut frame = spare.try_recv().unwrap_or_default();
                        let result = self.fill(&mut frame, range_of(number), read, &mut compressor);
                        if results.send(result.map(|()| frame)).is_err() {
                            return;
                        }
                    }
                };
                thread::Builder::new()
                    .name("compress".into())
                    .spawn_scoped(scope, work)
                    .map_err(failure)?;
                lanes.push((finished, used));
            }
            for (finished, used) in lanes.iter().cycle().take(count) {
                let frame = finished.recv().map_err(failure)??;
                take(&frame)?;
                // A thread that has made its last frame needs no buffer.
                let _ = used.send(frame);
            }
            Ok(())
        })
    }

    /// Returns the frames of these bytes, or the bytes themselves if those are no longer.
    pub(in crate::source) fn shrink(self, plain: Vec<u8>) -> Result<Vec<u8>, ReadError> {
        let read = |offset: u64, buffer: &mut [u8]| {
            buffer.copy_from_slice(&plain[offset as usize..][..buffer.len()]);
            Ok(())
        };
        let mut frames = Vec::new();
        self.for_each_frame(plain.len() as u64, read, |frame| {
            frames.extend_from_slice(&frame.compressed);
            Ok(())
        })?;
        Ok(if frames.len() < plain.len() { frames } else { plain })
    }

    fn fill(
        self,
        frame: &mut Frame,
        range: Range<u64>,
        read: &impl Fn(u64, &mut [u8]) -> Result<(), ReadError>,
        compressor: &mut Compressor<'_>,
    ) -> Result<(), ReadError> {
        frame.plain.resize((range.end - range.start) as usize, 0);
        read(range.start, &mut frame.plain)?;
        compressor.set_compression_level(self.level.into()).map_err(failure)?;
        // With the checksum, a damaged part is fetched again by itself, before the file's digest fails.
        compressor.set_parameter(CParameter::ChecksumFlag(true)).map_err(failure)?;
        frame.compressed.clear();
        frame.compressed.reserve(zstd::zstd_safe::compress_bound(frame.plain.len()));
        compressor
            .compress_to_buffer(&frame.plain, &mut frame.compressed)
            .map(drop)
            .map_err(failure)
    }
}

fn failure(error: impl std::fmt::Display) -> ReadError {
    ReadError::failed(format!("it cannot be compressed: {error}"))
}
