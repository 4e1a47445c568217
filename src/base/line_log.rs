//! Append-only files whose records have any length, and that can be read while they grow.
//!
//! The first line names the format and its version. Each other line is a record and its CRC-32, in
//! base64. So damage to one line costs no other.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use base64::prelude::*;

use super::Fields;
use super::digest::checksum;

/// A record has a name of at most 4 kB and a few numbers, so a longer line is damage.
const MAX_LINE_BYTES: u64 = 16 << 10;

/// A kind of file, given by its first line.
#[derive(Clone, Copy)]
pub(crate) struct LineLog(pub(crate) &'static str);

impl LineLog {
    /// The file must be open for appending.
    pub(crate) fn append(
        self,
        mut file: &File,
        records: impl IntoIterator<Item = Vec<u8>>,
    ) -> io::Result<()> {
        let mut text = if file.metadata()?.len() == 0 { self.0.to_owned() } else { String::new() };
        for mut record in records {
            record.extend(checksum(&record));
            // The line break comes first, so that it also ends whatever a crash has left.
            text.push('\n');
            BASE64_STANDARD.encode_string(record, &mut text);
        }
        file.write_all(text.as_bytes())
    }

    /// Hands over each record that is intact. Fails if the file is of another kind or version.
    pub(crate) fn read(self, mut file: &File, mut visit: impl FnMut(Fields<'_>)) -> io::Result<()> {
        file.rewind()?;
        let mut input = BufReader::new(file);
        let mut line = Vec::new();
        let mut is_first = true;
        while (&mut input).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
            let text = line.trim_ascii_end();
            if std::mem::take(&mut is_first) && text != self.0.as_bytes() {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "it is damaged, or is from a later rqcast",
                ));
            }
            if let Ok(bytes) = BASE64_STANDARD.decode(text)
                && let Some((record, stored)) = bytes.split_last_chunk()
                && checksum(record) == *stored
            {
                visit(Fields(record));
            }
            line.clear();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_line_costs_no_other_and_another_version_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(directory.path().join("log"))
            .unwrap();
        let log = LineLog("test 1");
        log.append(&file, [b"first".to_vec(), b"second".to_vec()]).unwrap();
        file.set_len(file.metadata().unwrap().len() - 4).unwrap();
        log.append(&file, [b"third".to_vec()]).unwrap();
        let mut records = Vec::new();
        log.read(&file, |fields| records.push(fields.0.to_vec())).unwrap();
        assert_eq!(records, [b"first", b"third"]);
        assert!(LineLog("test 2").read(&file, |_| {}).is_err());
    }
}
