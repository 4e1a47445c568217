//! The command line: flags, exit codes, and all that the user sees.

mod bars;
mod console;
mod demo;
mod doctor;
mod keygen;
mod progress;
mod runtime;
mod status;
mod transfer;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use crate::base::home;
use crate::base::output::{self, Results};
use crate::base::text::{self, Printable};
use crate::base::units::Rate;
use crate::{daemon, recv, send};
use runtime::block_on;

/// Deliver files to any number of LAN hosts over UDP multicast, with no back channel
#[derive(Parser)]
#[command(
    name = "rqcast",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 bad usage or config, 3 incomplete."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Say more; twice for everything. RUST_LOG overrides this
    #[arg(short, long, global = true, action = clap::ArgAction::Count, display_order = 100)]
    verbose: u8,

    /// Show no progress, and log only warnings and errors. Results are still printed
    #[arg(short, long, global = true, conflicts_with = "verbose", display_order = 101)]
    quiet: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send files, and then repair for them until stopped
    Send(send::Options),
    /// Receive files into a directory
    Recv(recv::Options),
    /// Run the senders and receivers of a config file
    Daemon {
        /// The config file
        #[arg(long, value_name = "FILE", default_value = "/etc/rqcast/rqcast.toml")]
        config: PathBuf,
        /// Only check the file, and the keys, programs and paths that it names
        #[arg(long)]
        check: bool,
    },
    /// Show what the daemon is doing
    Status(status::Options),
    /// Check this host's network, and say how to cure what is wrong
    Doctor(doctor::Options),
    /// Make a signing key or a shared secret
    Keygen(keygen::Options),
    /// Send a file to three receivers on this machine, through loss
    Demo(demo::Options),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Incomplete = 3,
}

/// Why a command could not run: one line, and the exit code.
struct Fatal(Exit, String);

impl Fatal {
    fn failed(message: impl ToString) -> Self {
        Self(Exit::Failed, message.to_string())
    }
}

impl From<send::Error> for Fatal {
    fn from(error: send::Error) -> Self {
        let is_usage = matches!(error, send::Error::Usage(_) | send::Error::Key(_));
        Self(if is_usage { Exit::Usage } else { Exit::Failed }, error.to_string())
    }
}

impl From<recv::Error> for Fatal {
    fn from(error: recv::Error) -> Self {
        let is_usage = matches!(error, recv::Error::Usage(_) | recv::Error::Key(_));
        Self(if is_usage { Exit::Usage } else { Exit::Failed }, error.to_string())
    }
}

impl From<daemon::Error> for Fatal {
    fn from(error: daemon::Error) -> Self {
        Self(
            if matches!(error, daemon::Error::Config(_)) { Exit::Usage } else { Exit::Failed },
            error.to_string(),
        )
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    let outcome = parse().and_then(|cli| cli.map_or(Ok(Exit::Done), run));
    let exit = outcome.unwrap_or_else(|Fatal(exit, message)| {
        console::fatal(&message);
        exit
    });
    let exit = match (exit, output::finish()) {
        (Exit::Done, Results::Lost) => Exit::Failed,
        (Exit::Done, Results::CutShort) => Exit::Incomplete,
        _ => exit,
    };
    ExitCode::from(exit as u8)
}

/// Returns nothing if help or the version was asked for, and has been printed.
fn parse() -> Result<Option<Cli>, Fatal> {
    Cli::try_parse().map(Some).or_else(|error| {
        if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
            error.exit();
        }
        if !error.use_stderr() {
            return match error.print() {
                Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                    Err(Fatal::failed(format!("cannot write to standard output: {error}")))
                }
                _ => Ok(None),
            };
        }
        let text = error.to_string();
        let wants_usage = error.kind() == ErrorKind::UnknownArgument && !text.contains("tip:");
        let is_dropped =
            |part: &str| part.starts_with("For more") || part.starts_with("Usage:") && !wants_usage;
        let paragraphs = text.split("\n\n").filter(|part| !is_dropped(part));
        let words = |paragraph: &str| paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
        let line = paragraphs.map(words).collect::<Vec<_>>().join("; ");
        Err(Fatal(
            Exit::Usage,
            Printable(line.trim_start_matches("error: ").as_bytes()).to_string(),
        ))
    })
}

fn run(Cli { command, verbose, quiet }: Cli) -> Result<Exit, Fatal> {
    crate::base::linux::process::tune_allocator();
    console::start_logging(verbose, quiet, matches!(command, Command::Daemon { check: false, .. }));
    let style = progress::Style::choose(quiet);
    match command {
        Command::Send(options) => {
            if options.rate == Rate::Max {
                // It would take a whole core without end, so it gets what others leave.
                crate::base::linux::process::lower_priority(10);
            }
            let job = send::Sender::new(options, false)?;
            block_on(1, |stop| transfer::send(job, style, stop))
        }
        Command::Recv(mut options) => {
            // A shell leaves the `~` of `--out=~/x` as it is.
            if options.out.starts_with("~") {
                options.out = home::expand(&options.out)
                    .map_err(|error| Fatal(Exit::Usage, format!("--out {error}")))?;
            }
            let job = recv::Receiver::new(options)?;
            block_on(1, |stop| transfer::recv(job, style, stop))
        }
        Command::Daemon { config, check: true } => check_config(&config),
        Command::Daemon { config, check: false } => {
            output::use_json();
            block_on(2, async |stop| Ok(daemon::run(&config, stop).await.map(|()| Exit::Done)?))
        }
        Command::Status(options) => status::run(&options),
        Command::Doctor(options) => block_on(1, |stop| doctor::run(options, stop)),
        Command::Keygen(options) => keygen::run(&options),
        Command::Demo(options) => demo::run(&options),
    }
}

fn check_config(path: &Path) -> Result<Exit, Fatal> {
    let config = daemon::config::Config::load(path).map_err(daemon::Error::from)?;
    config.log_findings();
    if config.has_errors() {
        return Ok(Exit::Usage);
    }
    let tables = text::count(config.tables.len() as u64, "table");
    console::print(format!("{} is valid: {tables}\n", Printable::path(path)));
    Ok(Exit::Done)
}

#[cfg(test)]
mod tests;
