//! `--exec`: running the user's command for one delivered file.

use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::auth::PublicKey;
use crate::base::text::Printable;
use crate::event::{Observer, ReceiveEvent};
use crate::recv::config::CommandLine;
use crate::sink::DeliveredFile;
use crate::sys;
use crate::wire::FileName;

/// Ctrl-C reaches the command and us together, but we may hear of its end first. This is how long
/// we wait for our own signal.
const SIGNAL_DELAY: Duration = Duration::from_millis(500);

/// How many commands are running in this process, including those of receivers that have stopped.
static RUNNING: LazyLock<watch::Sender<usize>> = LazyLock::new(|| watch::Sender::new(0));

/// Waits for the commands that are still running in this process.
pub(crate) async fn wait_for_commands() {
    let mut running = RUNNING.subscribe();
    if *running.borrow() > 0 {
        tracing::info!("waiting for --exec or --on-complete; interrupt twice to leave at once");
    }
    // The sender is a static, so the channel cannot close.
    let _ = running.wait_for(|&count| count == 0).await;
}

/// [`wait_for_commands`] waits while one of these exists.
pub(super) struct RunningCommand(());

impl RunningCommand {
    pub(super) fn new() -> Self {
        RUNNING.send_modify(|count| *count += 1);
        Self(())
    }
}

impl Drop for RunningCommand {
    fn drop(&mut self) {
        RUNNING.send_modify(|count| *count -= 1);
    }
}

/// The user's command, with the directory whose files it is run for.
pub(super) struct ExecCommand {
    command: CommandLine,
    out: PathBuf,
}

impl ExecCommand {
    pub(super) fn new(command: CommandLine, out: &Path) -> io::Result<Self> {
        // An absolute path cannot be taken for an option.
        Ok(Self { command, out: std::path::absolute(out)? })
    }

    /// Runs the command, and tells the observer if it fails. Breaks if the signal that stopped the
    /// receiver ended the command as well, which then has to run again.
    pub(super) fn run(
        &self,
        file: &DeliveredFile,
        observer: &Observer<ReceiveEvent>,
        stop: &CancellationToken,
    ) -> ControlFlow<()> {
        let reason = match self.spawn_and_wait(file) {
            Ok(status) if status.success() => return ControlFlow::Continue(()),
            Ok(status) if was_stopped_with_us(status, stop) => {
                let name = &file.name;
                let message =
                    format!("--exec was interrupted for {name}, and runs again at the next start");
                observer(&ReceiveEvent::warning(message));
                return ControlFlow::Break(());
            }
            Ok(status) => status.to_string(),
            Err(error) => {
                format!("cannot run {}: {error}", Printable::path(Path::new(&self.command.program)))
            }
        };
        observer(&ReceiveEvent::ExecFailed { file: FileName::file(file.name.clone()), reason });
        ControlFlow::Continue(())
    }

    fn spawn_and_wait(&self, file: &DeliveredFile) -> io::Result<ExitStatus> {
        process_for(&self.command, file.signer)?
            .arg(self.out.join(file.name.as_path()))
            .env("RQCAST_NAME", file.name.as_path())
            .env("RQCAST_SIZE", file.size.to_string())
            .env("RQCAST_SHA256", file.sha256.to_string())
            .env("RQCAST_CHECK", file.check.name())
            .status()
    }
}

/// Prepares one of the user's commands, with no input and with its output where the user wants it.
pub(super) fn process_for(command: &CommandLine, signer: Option<PublicKey>) -> io::Result<Command> {
    let output = || match &command.output {
        Some(file) => file.try_clone().map(Stdio::from),
        None => Ok(Stdio::null()),
    };
    let mut process = Command::new(&command.program);
    process.args(&command.arguments).env_remove("NOTIFY_SOCKET");
    process.env("RQCAST_SIGNER", signer.map(|key| key.to_string()).unwrap_or_default());
    process.stdin(Stdio::null()).stdout(output()?).stderr(output()?);
    Ok(process)
}

fn was_stopped_with_us(status: ExitStatus, stop: &CancellationToken) -> bool {
    if !sys::process::was_asked_to_stop(status) {
        return false;
    }
    if !stop.is_cancelled() {
        std::thread::sleep(SIGNAL_DELAY);
    }
    stop.is_cancelled()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_word_is_kept() {
        let command = CommandLine::parse("./hook --channel #ops a#b '# c' \\#d ''\n#e").unwrap();
        assert_eq!(command.program, "./hook");
        assert_eq!(command.arguments, ["--channel", "#ops", "a#b", "# c", "#d", "", "#e"]);
    }
}
