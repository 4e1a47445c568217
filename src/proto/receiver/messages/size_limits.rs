//! The sizes that a file's objects must keep within.

use crate::base::text;
use crate::fec::Scheme;
use crate::proto::receiver::layout::Layout;
use crate::proto::receiver::limits;
use crate::proto::receiver::messages::Failure;
use crate::wire::fdt::{FileInfo, MAX_PARTS};

#[derive(Debug, Clone, Copy)]
pub(crate) struct SizeLimits {
    /// `--max-size`, which for a bundle applies to its members instead.
    max_size: u64,
    /// The file's own size, where it is known.
    file_size: u64,
}

impl SizeLimits {
    pub(crate) fn new(file: &FileInfo, max_size: u64) -> Self {
        Self {
            max_size: if file.is_named() { max_size } else { u64::MAX },
            file_size: file.size.unwrap_or(u64::MAX).min(limits::FILE_BYTES),
        }
    }

    pub(crate) fn check(self, layout: &Layout) -> Result<(), Failure> {
        if layout.end() > self.max_size {
            return Err(Failure::over_max_size(layout.end(), self.max_size));
        }
        if layout.end() > self.file_size {
            return Err(Failure::refused("one of its parts lies beyond its end"));
        }
        if layout.part.index.0 >= MAX_PARTS {
            return Err(Failure::refused(format!(
                "it comes in more than {MAX_PARTS} segments or parts; take a long stream with --to -, or \
                 have the sender use a larger --part-size"
            )));
        }
        // The first block is the largest. Blocks with no code are never held in memory.
        let block_length = layout.oti.block(0).map_or(0, |block| block.length);
        if block_length > limits::BLOCK_BYTES && layout.oti.scheme() != Scheme::NoCode {
            let size = text::size(block_length);
            let limit = limits::BLOCK_BYTES >> 20;
            return Err(Failure::refused(format!(
                "its blocks of {size} are over the limit of {limit} MiB; have the sender use more"
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fec::Oti;
    use crate::wire::fdt::Part;
    use crate::wire::{Name, PartIndex};

    #[test]
    fn a_stream_of_too_many_segments_is_refused_with_the_cure() {
        let size_limits = SizeLimits::new(&FileInfo::new(Name::new(b"log").unwrap()), u64::MAX);
        let oti = Oti::with_block_length(Scheme::RaptorQ, 4, 4, 1).unwrap();
        let segment = |index| Layout {
            part: Part { index: PartIndex(index), offset: 0, plain_length: None },
            oti,
        };
        assert!(size_limits.check(&segment(MAX_PARTS - 1)).is_ok());
        let failure = size_limits.check(&segment(MAX_PARTS)).unwrap_err();
        assert!(failure.reason.contains("--to -"));
    }
}
