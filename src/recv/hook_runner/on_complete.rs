//! `--on-complete`: running the user's command when a whole offer is in place.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::command::{RunningCommand, process_for};
use crate::auth::PublicKey;
use crate::base::text::Printable;
use crate::event::ReceiveEvent;
use crate::recv::ReceiveCaller;
use crate::recv::config::{CommandLine, Config};
use crate::sink::{CompletionRecord, Pending};
use crate::sys;
use crate::wire::report::Reason;

/// The commands of `--exec` come first, and are looked at this often.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct OnComplete {
    command: CommandLine,
    /// The directory, the device or the pipe.
    target: PathBuf,
    directory: Option<(CompletionRecord, Arc<Pending>)>,
    caller: ReceiveCaller,
}

impl OnComplete {
    /// With the state of a `directory`, the command runs only if that has changed since it last
    /// succeeded.
    pub(crate) fn new(
        config: &Config,
        directory: Option<(CompletionRecord, Arc<Pending>)>,
        caller: &ReceiveCaller,
    ) -> Option<Arc<Self>> {
        let command = config.on_complete.clone()?;
        Some(Arc::new(Self {
            command,
            target: config.target.path().into(),
            directory,
            caller: caller.clone(),
        }))
    }

    /// Whether the device must be closed first, so that the command can mount it.
    pub(crate) fn needs_the_device(&self) -> bool {
        self.directory.is_none()
    }

    /// Blocks until the command has ended.
    pub(crate) fn run(&self, signer: Option<PublicKey>) -> Result<(), Reason> {
        let _running = RunningCommand::new();
        let Some((record, pending)) = &self.directory else { return self.spawn_and_wait(signer) };
        while pending.owes_commands() && !self.caller.stop.is_cancelled() {
            std::thread::sleep(POLL_INTERVAL);
        }
        match record.begin_command() {
            Ok(None) => Ok(()),
            Ok(Some(due)) => self.spawn_and_wait(signer).map(|()| due.record_success()),
            // Without its record the command may run once too often, which is better than never.
            Err(_) => self.spawn_and_wait(signer),
        }
    }

    fn spawn_and_wait(&self, signer: Option<PublicKey>) -> Result<(), Reason> {
        if self.caller.stop.is_cancelled() {
            return Err(Reason::Stopped);
        }
        let status = process_for(&self.command, signer)
            .and_then(|mut process| process.env("RQCAST_OUT", &self.target).status());
        let (result, failure) = match status {
            Ok(status) if status.success() => (Ok(()), None),
            Ok(status) => {
                let killed = Reason::CommandKilled(
                    sys::process::ending_signal(status).unwrap_or(0).unsigned_abs().into(),
                );
                let reason = status
                    .code()
                    .map_or(killed, |code| Reason::CommandExited(code.unsigned_abs().into()));
                (Err(reason), Some(status.to_string()))
            }
            Err(error) => {
                let program = Printable::path(Path::new(&self.command.program));
                (Err(Reason::CommandNotStarted), Some(format!("cannot run {program}: {error}")))
            }
        };
        self.caller.emit(ReceiveEvent::OnComplete { failure });
        result
    }
}
