//! The extended attributes that travel. The others, such as SELinux's labels, are each host's own
//! business.

use crate::base::Fields;
use crate::base::fields::{read_string, write_string};

const USER_PREFIX: &[u8] = b"user.";
const OTHER_NAMES: [&[u8]; 3] =
    [b"system.posix_acl_access", b"system.posix_acl_default", b"security.capability"];

/// Each name and each value is a string, and the names rise. Equal sets therefore have equal bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Xattrs(Box<[u8]>);

impl Xattrs {
    pub(crate) fn travels(name: &[u8]) -> bool {
        name.starts_with(USER_PREFIX) && !name.contains(&0) || OTHER_NAMES.contains(&name)
    }

    /// Takes the attributes that travel, among those with these `names`. Each name ends with a zero byte.
    pub(crate) fn collect(names: &[u8], value_of: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Self {
        let mut names: Vec<&[u8]> =
            names.split(|&byte| byte == 0).filter(|name| Self::travels(name)).collect();
        names.sort_unstable();
        let mut bytes = Vec::new();
        for name in names {
            if let Some(value) = value_of(name) {
                write_string(name, &mut bytes);
                write_string(&value, &mut bytes);
            }
        }
        Self(bytes.into())
    }

    /// Returns nothing if one of them does not travel.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let mut last: &[u8] = &[];
        while !fields.0.is_empty() {
            last = read_string(&mut fields).filter(|&name| name > last && Self::travels(name))?;
            read_string(&mut fields)?;
        }
        Some(Self(bytes.into()))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Each name with its value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut fields = Fields(&self.0);
        std::iter::from_fn(move || Some((read_string(&mut fields)?, read_string(&mut fields)?)))
    }
}
