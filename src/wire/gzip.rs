//! A gzip stream that spends no time on what is compressed already.

use std::io::{self, Write};

use flate2::{Compress, Compression, FlushCompress, Status};

/// Tar writes in small pieces, and the compressor is faster when it is given this much at once.
const BUFFER: usize = 64 << 10;
/// This gives deflate its largest window, of 32 KiB.
const WINDOW_BITS: u8 = 15;

/// Content that is shorter than this is not worth a deflate block of its own.
const MIN_SAMPLE: usize = 1000;
/// This much of a content is enough to judge it by.
const MAX_SAMPLE: usize = 4096;
/// Two random bytes are equal once in 256 times. Content counts as random if its bytes are equal
/// less than once in this many, which leaves a margin for chance.
const RANDOM_ODDS: usize = 230;

pub(super) struct Gzip<W> {
    out: W,
    deflate: Compress,
    /// The level for what can be compressed.
    usual: Compression,
    /// The level that is in force.
    level: Compression,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl<W: Write> Gzip<W> {
    pub(super) fn new(out: W, level: Compression) -> Self {
        let input = Vec::with_capacity(BUFFER);
        let output = Vec::with_capacity(2 * BUFFER);
        Self {
            out,
            deflate: Compress::new_gzip(level, WINDOW_BITS),
            usual: level,
            level,
            input,
            output,
        }
    }

    /// Writes a file's bytes. Those that look random are stored, which is several times as fast
    /// at both ends.
    pub(super) fn write_content(&mut self, content: &[u8]) -> io::Result<()> {
        if !looks_random(content) {
            self.set_level(self.usual)?;
            return self.write_all(content);
        }
        self.set_level(Compression::none())?;
        self.write_all(content)?;
        // What lies between two files is too short to pay for a Huffman table of its own.
        self.set_level(Compression::fast())
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        self.compress(FlushCompress::Finish)?;
        self.out.write_all(&self.output)?;
        Ok(self.out)
    }

    fn set_level(&mut self, level: Compression) -> io::Result<()> {
        if self.level != level {
            self.level = level;
            self.compress(FlushCompress::Partial)?;
            self.deflate.set_level(level)?;
        }
        Ok(())
    }

    /// Compresses all the input that has gathered.
    fn compress(&mut self, flush: FlushCompress) -> io::Result<()> {
        let start = self.deflate.total_in();
        loop {
            if self.output.len() >= BUFFER {
                self.out.write_all(&self.output)?;
                self.output.clear();
            }
            let rest = &self.input[(self.deflate.total_in() - start) as usize..];
            let status = self.deflate.compress_vec(rest, &mut self.output, flush)?;
            let is_taken = self.deflate.total_in() - start == self.input.len() as u64;
            let is_done = match flush {
                FlushCompress::Finish => status == Status::StreamEnd,
                _ => is_taken && self.output.len() < self.output.capacity(),
            };
            if is_done {
                self.input.clear();
                return Ok(());
            }
        }
    }
}

impl<W: Write> Write for Gzip<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.input.len() == BUFFER {
            self.compress(FlushCompress::None)?;
        }
        let length = bytes.len().min(BUFFER - self.input.len());
        self.input.extend_from_slice(&bytes[..length]);
        Ok(length)
    }

    /// A part of a stream is of no use, so all waits for [`finish`](Self::finish).
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether two bytes from the middle are hardly more often equal than chance would have them.
fn looks_random(content: &[u8]) -> bool {
    let length = content.len().min(MAX_SAMPLE);
    if length < MIN_SAMPLE {
        return false;
    }
    let mut counts = [0; 256];
    let start = (content.len() - length) / 2;
    for &byte in &content[start..start + length] {
        counts[usize::from(byte)] += 1;
    }
    let equal_pairs: usize = counts.iter().map(|count| count * count - count).sum();
    equal_pairs * RANDOM_ODDS < length * length
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn any_mix_of_contents_reads_back_and_only_text_shrinks() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut gzip = Gzip::new(Vec::new(), Compression::new(1 + seed as u32 % 2));
            let mut plain = Vec::<u8>::new();
            let mut random_bytes = 0;
            for _ in 0..60 {
                let length = rng.choice([0, 999, 5000, BUFFER - 700, 3 * BUFFER]).unwrap();
                let mut content = b"a line of text\n".repeat(length / 15);
                if rng.bool() {
                    rng.fill(&mut content);
                    random_bytes += content.len();
                    assert_eq!(looks_random(&content), length >= MIN_SAMPLE);
                }
                let header = vec![rng.u8(..); rng.usize(..1500)];
                gzip.write_all(&header).unwrap();
                gzip.write_content(&content).unwrap();
                plain.extend(header.iter().chain(&content));
            }
            let packed = gzip.finish().unwrap();
            let mut unpacked = Vec::new();
            flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut unpacked).unwrap();
            assert!(unpacked == plain, "seed {seed}");
            assert!(packed.len() < random_bytes + plain.len() / 50, "seed {seed}");
        }
    }
}
