//! A reader or a writer in settings that can be cloned.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::error::Error;
use super::lock;

/// Something that only one run can have. All clones share it, and the first to start takes it.
pub(crate) struct Handover<T>(Arc<Mutex<Option<T>>>);

impl<T> Handover<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    /// `setting` is the one that gave it.
    pub(crate) fn take(&self, setting: &'static str) -> Result<T, Error> {
        let message = || format!("the {setting} has been used by an earlier run; give a new one");
        lock(&self.0).take().ok_or_else(|| Error::in_setting(setting, message()))
    }
}

impl<T> Clone for Handover<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> PartialEq for Handover<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> fmt::Debug for Handover<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Handover")
    }
}
