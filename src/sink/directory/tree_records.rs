//! What a receiver with powers remembers of each tree. A record is replaced as a whole, and synced.
//!
//! ```text
//! "RQTR", version (4), name, when its newest manifest was offered (8), signer (32), whether that has been applied (1),
//! mount points (16 each), releases (inode (8) and content (16) each), contents that were left (16 each), CRC-32 (4)
//! ```

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use crate::auth::{PublicKey, Trust};
use crate::base::digest::{CHECKSUM_LENGTH, Tag, checksum};
use crate::base::fields::{read_list, read_string, write_list, write_string};
use crate::base::locked_file::LockedFile;
use crate::base::text::{self, Printable};
use crate::base::time::Wall;
use crate::base::{Fields, lock};
use crate::proto::receiver::{SignedTimes, Version};
use crate::sink::log::open_own;
use crate::sink::out::directory::Directory;
use crate::sink::out::open_error::OpenError;
use crate::sink::out::state::StateDirectory;
use crate::wire::Name;
use crate::wire::manifest::MAX_ENTRIES;

const TREES: &str = "trees-v1";
const MAGIC_AND_VERSION: &[u8] = b"RQTR\0\0\0\x01";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TreeRecord {
    pub(crate) name: Name,
    pub(crate) offered: Wall,
    pub(crate) signer: PublicKey,
    pub(crate) is_applied: bool,
    /// These are the keys of the directories that the sender has had something mounted on.
    pub(crate) mount_points: Vec<Tag>,
    /// What is in each of the last releases, by the inode of its top directory.
    pub(crate) releases: Vec<(u64, Tag)>,
    /// The host has been rolled back from releases with this content.
    pub(crate) left: Vec<Tag>,
}

impl TreeRecord {
    /// What is in the release whose top directory has this inode.
    pub(crate) fn content_of(&self, inode: u64) -> Option<Tag> {
        self.releases.iter().find(|&&(other, _)| other == inode).map(|&(_, content)| content)
    }

    pub(crate) fn new(name: Name) -> Self {
        Self {
            name,
            offered: Wall(0),
            signer: PublicKey::UNKNOWN,
            is_applied: false,
            mount_points: Vec::new(),
            releases: Vec::new(),
            left: Vec::new(),
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC_AND_VERSION.to_vec();
        write_string(self.name.as_bytes(), &mut bytes);
        bytes.extend(self.offered.0.to_be_bytes());
        bytes.extend(self.signer.0);
        bytes.push(self.is_applied.into());
        write_list(&mut bytes, &self.mount_points, |key, out| out.extend(key.0));
        write_list(&mut bytes, &self.releases, |(inode, content), out| {
            out.extend(inode.to_be_bytes().into_iter().chain(content.0))
        });
        write_list(&mut bytes, &self.left, |content, out| out.extend(content.0));
        bytes.extend(checksum(&bytes));
        bytes
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (body, _) = bytes
            .split_last_chunk::<CHECKSUM_LENGTH>()
            .filter(|(body, stored)| checksum(body) == **stored)?;
        let mut fields = Fields(body.strip_prefix(MAGIC_AND_VERSION)?);
        let read_tag = |fields: &mut Fields<'_>| fields.array().map(Tag);
        Some(Self {
            name: Name::new(read_string(&mut fields)?).ok()?,
            offered: Wall(fields.u64()?),
            signer: PublicKey(fields.array()?),
            is_applied: fields.u8()? != 0,
            mount_points: read_list(&mut fields, MAX_ENTRIES, read_tag)?,
            releases: read_list(&mut fields, MAX_ENTRIES, |fields| {
                Some((fields.u64()?, read_tag(fields)?))
            })?,
            left: read_list(&mut fields, MAX_ENTRIES, read_tag)?,
        })
    }
}

pub(crate) struct TreeRecords {
    state: StateDirectory,
    /// The thread that takes in packets asks for these, and must not wait for the disk.
    newest: Mutex<BTreeMap<Name, (Wall, PublicKey)>>,
    trust: Mutex<Option<Trust>>,
}

/// The right to change records and releases. `rqcast rollback` takes it too, beside a receiver that runs.
pub(crate) struct RecordWriter<'a> {
    records: &'a TreeRecords,
    directory: PathBuf,
    _lock: LockedFile,
}

impl TreeRecords {
    /// Without powers, no record counts.
    pub(crate) fn load(state: StateDirectory, has_powers: bool) -> Result<Self, OpenError> {
        let records = Self { state, newest: Mutex::default(), trust: Mutex::default() };
        if has_powers {
            let all = records.writer().and_then(|writer| writer.all());
            let all = all.map_err(|error| {
                OpenError::Powers(records.state.path().into(), error.to_string())
            })?;
            lock(&records.newest).extend(
                all.into_iter().map(|record| (record.name, (record.offered, record.signer))),
            );
        }
        Ok(records)
    }

    pub(crate) fn state(&self) -> &StateDirectory {
        &self.state
    }

    pub(crate) fn set_trust(&self, trust: Option<Trust>) {
        *lock(&self.trust) = trust;
    }

    /// Whether the name is in a tree that has a record.
    pub(crate) fn covers(&self, name: &Name) -> bool {
        lock(&self.newest).keys().any(|top| name.is_within(top))
    }

    /// Returns the times if a manifest that is newer than this version has said all that is in the
    /// name's tree.
    pub(crate) fn supersession(&self, name: &Name, version: Version) -> Option<SignedTimes> {
        let is_trusted =
            |signer| lock(&self.trust).as_ref().is_none_or(|trust| trust.includes(signer));
        let newest = lock(&self.newest);
        let mut newer = newest.iter().filter(|&(top, &(offered, signer))| {
            name.is_within(top) && offered > version.offered && is_trusted(signer)
        });
        newer.next().map(|(_, &(delivered, _))| SignedTimes { offered: version.offered, delivered })
    }

    pub(crate) fn writer(&self) -> io::Result<RecordWriter<'_>> {
        let directory = self.state.subdirectory(TREES)?;
        let lock = LockedFile::lock(open_own(&directory.join("lock"))?)?;
        Ok(RecordWriter { records: self, directory, _lock: lock })
    }
}

impl RecordWriter<'_> {
    pub(crate) fn all(&self) -> io::Result<Vec<TreeRecord>> {
        let names = Directory::root(&self.directory)?.list()?;
        let keys = names.iter().filter_map(|name| Tag::from_hex(name.to_str()?));
        keys.filter_map(|key| self.read_file(key).transpose()).collect()
    }

    pub(crate) fn read(&self, name: &Name) -> io::Result<TreeRecord> {
        Ok(self.read_file(name.key())?.unwrap_or_else(|| TreeRecord::new(name.clone())))
    }

    /// A record that cannot be read is an error, since it is what guards against a replay.
    fn read_file(&self, key: Tag) -> io::Result<Option<TreeRecord>> {
        let path = self.directory.join(key.to_string());
        let damaged = || {
            io::Error::other(format!(
                "{} is damaged, or is from a later rqcast; upgrade, or remove it",
                Printable::path(&path)
            ))
        };
        match fs::read(&path) {
            Ok(bytes) => TreeRecord::parse(&bytes).ok_or_else(damaged).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(text::io_error("read", &path, error)),
        }
    }

    pub(crate) fn write(&self, record: &TreeRecord) -> io::Result<()> {
        let path = self.directory.join(record.name.key().to_string());
        let write = || {
            let draft = self.directory.join("new");
            let mut file = open_own(&draft)?;
            file.set_len(0)?;
            file.write_all(&record.to_bytes())?;
            file.sync_all()?;
            fs::rename(draft, &path)?;
            Directory::root(&self.directory)?.sync()
        };
        write().map_err(|error| text::io_error("write", &path, error))?;
        lock(&self.records.newest).insert(record.name.clone(), (record.offered, record.signer));
        Ok(())
    }
}
