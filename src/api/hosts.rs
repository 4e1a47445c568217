//! Reading the list of `--hosts`.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::error::Error;
use crate::base::text::{self, Printable};
use crate::proto::sender::HostList;

/// No name in the DNS is longer.
const MAX_ENTRY_LENGTH: usize = 253;

#[derive(Debug, Clone)]
pub(super) enum HostSource {
    Entry(String),
    File(PathBuf),
}

pub(super) fn check_host_name(name: &str, max_length: usize) -> Result<(), String> {
    let is_odd = |character: char| {
        character.is_whitespace() || text::is_unsafe(character) || ",;#@\"".contains(character)
    };
    if name.is_empty() {
        Err("a host's name cannot be empty".into())
    } else if name.len() > max_length {
        Err(format!("a host's name has at most {max_length} bytes"))
    } else if name.contains(is_odd) {
        Err(format!("\"{}\" is not one host's name or address", Printable::bytes(name.as_bytes())))
    } else {
        Ok(())
    }
}

pub(super) fn load(sources: &[HostSource]) -> Result<Arc<HostList>, Error> {
    let refuse = |message: String| Error::in_setting("hosts", format!("--hosts{message}"));
    let mut list = HostList::default();
    for source in sources {
        match source {
            HostSource::Entry(entry) => {
                check_host_name(entry, MAX_ENTRY_LENGTH)
                    .map_err(|error| refuse(format!(": {error}; separate hosts with commas")))?;
                list.add(entry);
            }
            HostSource::File(path) => {
                let shown = Printable::path(path);
                let content =
                    text::read_file(path).map_err(|error| refuse(format!(" {shown}: {error}")))?;
                for (line, number) in content.lines().zip(1..) {
                    let entry = line.split('#').next().unwrap_or_default().trim();
                    if !entry.is_empty() {
                        check_host_name(entry, MAX_ENTRY_LENGTH).map_err(|error| {
                            refuse(format!(
                                " {shown}, line {number}: {error}; write one on each line"
                            ))
                        })?;
                        list.add(entry);
                    }
                }
            }
        }
    }
    if list.entries().is_empty() {
        return Err(refuse(" names no host; give at least one".into()));
    }
    Ok(Arc::new(list))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(content: &str) -> Result<Vec<String>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let list = load(&[HostSource::File(file.path().into())]);
        list.map(|list| list.entries().to_vec()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_file_is_read_as_people_save_it() {
        let content = "\u{feff}# room 12\r\nPC01\r\n\r\n  pc02\t# by the door\r\npc01\r\n10.0.0.7";
        assert_eq!(entries(content).unwrap(), ["PC01", "pc02", "10.0.0.7"]);
        assert!(entries("a\nb c\n").unwrap_err().contains("line 2"));
        assert!(entries("# nobody\n").unwrap_err().contains("names no host"));
    }
}
