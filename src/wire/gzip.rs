//! A gzip stream that spends no time on what is compressed already.

use std::io::{self, Write};

use flate2::{Compress, Compression, FlushCompress, Status};

const BUFFER: usize = 64 << 10;
/// How much of a content is looked at. Less than the least is not worth a block of its own.
const SAMPLE: std::ops::Range<usize> = 1000..4096;

pub(super) struct Gzip<W> {
    out: W,
    deflate: Compress,
    /// The level for what can be compressed, and the one in force.
    usual: Compression,
    level: Compression,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl<W: Write> Gzip<W> {
    pub(super) fn new(out: W, level: Compression) -> Self {
        let (input, output) = (Vec::with_capacity(BUFFER), Vec::with_capacity(2 * BUFFER));
        Self { out, deflate: Compress::new_gzip(level, 15), usual: level, level, input, output }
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
        if std::mem::replace(&mut self.level, level) != level {
            self.compress(FlushCompress::Partial)?;
            self.deflate.set_level(level)?;
        }
        Ok(())
    }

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
    let length = content.len().min(SAMPLE.end);
    if length < SAMPLE.start {
        return false;
    }
    let mut counts = [0; 256];
    for &byte in &content[(content.len() - length) / 2..][..length] {
        counts[usize::from(byte)] += 1;
    }
    let equal_pairs: usize = counts.iter().map(|count| count * count - count).sum();
    equal_pairs * 230 < length * length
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
            let (mut plain, mut random_bytes) = (Vec::<u8>::new(), 0);
            for _ in 0..60 {
                let length = rng.choice([0, 999, 5000, BUFFER - 700, 3 * BUFFER]).unwrap();
                let mut content = b"a line of text\n".repeat(length / 15);
                if rng.bool() {
                    rng.fill(&mut content);
                    random_bytes += content.len();
                    assert_eq!(looks_random(&content), length >= SAMPLE.start);
                }
                let header = vec![rng.u8(..); rng.usize(..1500)];
                gzip.write_all(&header).unwrap();
                gzip.write_content(&content).unwrap();
                plain.extend(header.iter().chain(&content));
            }
            let (packed, mut unpacked) = (gzip.finish().unwrap(), Vec::new());
            flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut unpacked).unwrap();
            assert!(unpacked == plain, "seed {seed}");
            assert!(packed.len() < random_bytes + plain.len() / 50, "seed {seed}");
        }
    }
}
