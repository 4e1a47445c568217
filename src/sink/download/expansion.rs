//! Replacing a compressed part with its plain bytes, where it is stored.

use std::io::{self, Read};

use super::Storage;
use crate::base::zeros;
use crate::proto::receiver::Layout;

/// A piece of this size is still in the processor's cache when it is written.
const PIECE_BYTES: u64 = 256 << 10;

/// A frame may ask for a window of up to 8 MiB, which RFC 8878 §3.1.1.1.2 recommends that decoders
/// support.
const MAX_WINDOW_LOG: u32 = 23;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ExpansionError {
    /// The part is not what its entry says.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] io::Error),
}

/// The compressed bytes are read into memory first, since the plain ones overwrite them. Nothing is
/// written beyond the part's end.
pub(crate) fn expand(layout: &Layout, data: &dyn Storage) -> Result<(), ExpansionError> {
    let invalid = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => ExpansionError::Invalid("it is cut short".into()),
        _ => ExpansionError::Invalid(error.to_string()),
    };
    let mut compressed = vec![0; layout.oti.transfer_length() as usize];
    match data.read_exact(&mut compressed, layout.part.offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(invalid(error)),
        result => result?,
    }
    let mut decoder = zstd::Decoder::with_buffer(compressed.as_slice())?;
    decoder.window_log_max(MAX_WINDOW_LOG)?;

    let mut buffer = vec![0; PIECE_BYTES.min(layout.length()) as usize];
    for offset in (layout.part.offset..layout.end()).step_by(PIECE_BYTES as usize) {
        let piece = &mut buffer[..PIECE_BYTES.min(layout.end() - offset) as usize];
        decoder.read_exact(piece).map_err(invalid)?;
        if zeros::are_all(piece) {
            data.write_zeros(piece, offset)?;
        } else {
            data.write_all(piece, offset)?;
        }
    }
    // This read also checks the last frame's checksum.
    match decoder.read(&mut [0]).map_err(invalid)? {
        0 => Ok(()),
        _ => Err(ExpansionError::Invalid("it is longer than its entry says".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fec::{Oti, Scheme};
    use crate::wire::fdt::Part;

    const OFFSET: u64 = 10;

    /// Expands the frames as a part of 600,000 bytes. Returns those if that succeeds.
    fn expanded(frames: &[u8]) -> Result<Vec<u8>, ExpansionError> {
        let part = Part { offset: OFFSET, plain_length: Some(600_000), ..Part::default() };
        let oti = Oti::with_block_length(Scheme::RaptorQ, frames.len() as u64, 4, 10_000).unwrap();
        let data = tempfile::tempfile().unwrap();
        Storage::write_all(&data, frames, OFFSET).unwrap();
        let result = expand(&Layout { part, oti }, &data);
        assert!(data.length().unwrap() <= OFFSET + 600_000);
        result?;
        let mut plain = vec![0; 600_000];
        Storage::read_exact(&data, &mut plain, OFFSET).unwrap();
        Ok(plain)
    }

    fn frame(plain: &[u8]) -> Vec<u8> {
        zstd::bulk::compress(plain, 3).unwrap()
    }

    #[test]
    fn a_run_of_frames_overwrites_itself() {
        let frames = [frame(&vec![0; 400_000]), frame(&vec![7; 200_000])].concat();
        assert!(expanded(&frames).unwrap() == [vec![0; 400_000], vec![7; 200_000]].concat());
    }

    #[test]
    fn frames_that_are_too_long_too_short_cut_or_greedy_are_refused() {
        let right = frame(&vec![7; 600_000]);
        let mut greedy = zstd::Encoder::new(Vec::new(), 3).unwrap();
        greedy.window_log(27).unwrap();
        io::Write::write_all(&mut greedy, &vec![7; 600_000]).unwrap();
        for (frames, cause) in [
            (frame(&vec![7; 50_000_000]), "longer"),
            (frame(&vec![7; 599_999]), "cut short"),
            (right[..right.len() - 1].to_vec(), "cut short"),
            (greedy.finish().unwrap(), "memory"),
            (b"no frame".to_vec(), "frame"),
        ] {
            let error = expanded(&frames).unwrap_err();
            assert!(
                matches!(&error, ExpansionError::Invalid(text) if text.contains(cause)),
                "{error}"
            );
        }
    }
}
