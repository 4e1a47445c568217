//! What a receiver lets a trusted manifest do, and whether it can.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::num::NonZeroU32;

use crate::base::mode::MODE_BITS;
use crate::sink::out::directory::Directory;
use crate::sink::out::state::StateDirectory;
use crate::sys::{self, MetadataExt, PermissionsExt, directory};

const PROBE: &str = "probe";
const ALL_SPECIAL_BITS: u32 = 0o7755;
/// This is an empty set of capabilities, of revision 2.
const NO_CAPABILITIES: [u8; 20] = [0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Powers {
    pub(crate) mirrors: bool,
    /// With `--atomic`, so many releases are kept, the live one included. Each is a mirror.
    pub(crate) kept_releases: Option<NonZeroU32>,
    pub(crate) owner: bool,
    pub(crate) special_bits: bool,
    pub(crate) hard_links: bool,
    pub(crate) xattrs: bool,
}

impl Powers {
    pub(crate) const NONE: Self = Self {
        mirrors: false,
        kept_releases: None,
        owner: false,
        special_bits: false,
        hard_links: false,
        xattrs: false,
    };

    pub(crate) fn are_any(self) -> bool {
        self != Self::NONE
    }

    fn makes_hard_links(self) -> bool {
        self.hard_links || self.kept_releases.is_some()
    }

    /// Tries each power on a file of our own. An error says which is lacking, and the cure.
    pub(crate) fn probe(self, state: &StateDirectory) -> Result<(), String> {
        if !self.are_any() {
            return Ok(());
        }
        let path = state.path().join(PROBE);
        let _ = fs::remove_dir_all(&path);
        let directory = state.subdirectory(PROBE).and_then(|path| Directory::root(&path));
        let result =
            self.probe_in(&directory.map_err(|error| format!("it cannot be written to: {error}"))?);
        let _ = fs::remove_dir_all(path);
        result
    }

    fn probe_in(self, scratch: &Directory) -> Result<(), String> {
        const OTHER_FILE_SYSTEM: &str = "choose an --out on another file system";
        let [name, link, first, second] = ["file", "link", "first", "second"].map(OsStr::new);
        let file = scratch
            .create_file(name)
            .map_err(|error| format!("it cannot be written to: {error}"))?;
        let check =
            |is_needed: bool, what: &str, cure: &str, attempt: &dyn Fn() -> io::Result<()>| {
                if is_needed {
                    attempt().map_err(|error| format!("{what}: {error}; {cure}"))
                } else {
                    Ok(())
                }
            };
        let flag = if self.hard_links { "--preserve hardlinks" } else { "--atomic" };
        check(
            self.makes_hard_links(),
            &format!("{flag} needs hard links"),
            OTHER_FILE_SYSTEM,
            &|| directory::create_hard_link(scratch.place(name), scratch.place(link)),
        )?;
        check(
            self.kept_releases.is_some(),
            "--atomic cannot exchange two directories in one step",
            OTHER_FILE_SYSTEM,
            &|| {
                scratch.enter_or_create(first)?;
                scratch.enter_or_create(second)?;
                directory::exchange(scratch.place(first), scratch.place(second))
            },
        )?;
        check(
            self.xattrs,
            "--preserve xattrs cannot set an extended attribute",
            OTHER_FILE_SYSTEM,
            &|| sys::files::set_extended_attribute(&file, b"user.rqcast", b""),
        )?;
        check(
            self.xattrs,
            "--preserve xattrs cannot set a capability",
            "run as root or with CAP_SETFCAP",
            &|| sys::files::set_extended_attribute(&file, b"security.capability", &NO_CAPABILITIES),
        )
        .unwrap_or_else(|warning| tracing::warn!("{warning}, or else a file that has one fails"));
        check(
            self.owner,
            "--preserve owner cannot give a file to another user",
            "run as root, or with CAP_CHOWN, CAP_FOWNER and CAP_DAC_OVERRIDE",
            &|| {
                let other = if file.metadata()?.uid() == 1 { 2 } else { 1 };
                sys::fchown(&file, Some(other), Some(other))?;
                file.set_permissions(Permissions::from_mode(0o000))?;
                directory::open_file(scratch.file(), name).map(drop)
            },
        )?;
        check(
            self.special_bits,
            "--preserve special cannot set the setuid and setgid bits",
            "run as root or with CAP_FSETID, and without RestrictSUIDSGID",
            &|| {
                file.set_permissions(Permissions::from_mode(ALL_SPECIAL_BITS))?;
                if file.metadata()?.mode() & MODE_BITS == ALL_SPECIAL_BITS {
                    Ok(())
                } else {
                    Err(io::Error::other("they do not stay"))
                }
            },
        )
    }
}
