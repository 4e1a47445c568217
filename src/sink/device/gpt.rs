//! Telling whether an image's GUID partition table fits the disk (UEFI specification, §5.3).

use std::fs::File;
use std::path::Path;

use crate::base::text::{self, Printable};
use crate::sys::FileExt;

/// The header is in the second sector, whose size is one of these.
const SECTOR_SIZES: [u64; 2] = [512, 4096];
const SIGNATURE: [u8; 8] = *b"EFI PART";
/// Here the header has the number of the sector with its backup, which is the disk's last.
const ALTERNATE_LBA_OFFSET: u64 = 32;

/// The disk that a table was made for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Gpt {
    sector_size: u64,
    sectors: u64,
}

impl Gpt {
    pub(crate) fn read(disk: &File) -> Option<Self> {
        let field = |offset| {
            let mut bytes = [0; 8];
            disk.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
        };
        let sector_size = SECTOR_SIZES.into_iter().find(|&size| field(size) == Some(SIGNATURE))?;
        let last_sector = u64::from_le_bytes(field(sector_size + ALTERNATE_LBA_OFFSET)?);
        Some(Self { sector_size, sectors: last_sector.saturating_add(1) })
    }

    /// Says what is wrong with the table on this disk, if anything is. A file has no sector size.
    pub(crate) fn hint(
        &self,
        path: &Path,
        capacity: u64,
        sector_size: Option<u64>,
    ) -> Option<String> {
        let path = Printable::path(path);
        if let Some(size) = sector_size.filter(|&size| size != self.sector_size) {
            return Some(format!(
                "the image's GPT is for sectors of {} bytes, and {path} has sectors of {size}, so its \
                 partitions will not be found; make the image on a disk with sectors of {size}",
                self.sector_size
            ));
        }
        (self.sectors != capacity / self.sector_size).then(|| {
            format!(
                "the image's GPT is for a disk of {}, and {path} has {}; \
                 `sgdisk --move-second-header {path}` moves its backup to the disk's end",
                text::size(self.sectors.saturating_mul(self.sector_size)),
                text::size(capacity)
            )
        })
    }
}
