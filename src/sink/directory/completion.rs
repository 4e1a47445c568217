//! The record of whether the command of `--on-complete` has succeeded since the directory last changed.
//!
//! A command makes the file `running` before it starts, and renames it to `done` if it succeeds.
//! Every change of the directory removes both. So `done` exists only if nothing has changed since a
//! command started that then succeeded, whichever receiver made the change and however it ended.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use crate::base::locked_file::LockedFile;
use crate::sink::log::open_own;
use crate::sink::out::state::StateDirectory;

const DIRECTORY: &str = "on-complete-v1";
const RUNNING: &str = "running";
const DONE: &str = "done";

#[derive(Clone)]
pub(crate) struct CompletionRecord {
    state: StateDirectory,
}

/// The directory is being changed while this exists.
pub(crate) struct ChangeUnderWay<'a>(&'a CompletionRecord);

/// A command that is due. No other receiver on the directory starts one while this exists.
pub(crate) struct DueCommand {
    directory: PathBuf,
    _lock: LockedFile,
}

impl CompletionRecord {
    pub(crate) fn new(state: StateDirectory) -> Self {
        Self { state }
    }

    pub(crate) fn begin_change(&self) -> io::Result<ChangeUnderWay<'_>> {
        self.forget_success()?;
        Ok(ChangeUnderWay(self))
    }

    fn forget_success(&self) -> io::Result<()> {
        let directory = self.state.path().join(DIRECTORY);
        // Mostly neither file is there.
        let _ = fs::remove_file(directory.join(RUNNING));
        match fs::remove_file(directory.join(DONE)) {
            Ok(()) => File::open(directory)?.sync_all(),
            Err(_) => Ok(()),
        }
    }

    /// Waits for the command of an earlier receiver. Returns nothing if no command is due then.
    pub(crate) fn begin_command(&self) -> io::Result<Option<DueCommand>> {
        let directory = self.state.subdirectory(DIRECTORY)?;
        let lock = LockedFile::lock(open_own(&directory.join("lock"))?)?;
        let due = DueCommand { directory, _lock: lock };
        if due.directory.join(DONE).is_file() {
            return Ok(None);
        }
        open_own(&due.directory.join(RUNNING))?;
        Ok(Some(due))
    }
}

impl Drop for ChangeUnderWay<'_> {
    fn drop(&mut self) {
        // A command may have started meanwhile. It has no `done` yet, so there is nothing to sync.
        let _ = self.0.forget_success();
    }
}

impl DueCommand {
    pub(crate) fn record_success(self) {
        // This fails if the directory has changed meanwhile, and the command is then due again.
        let _ = fs::rename(self.directory.join(RUNNING), self.directory.join(DONE));
    }
}
