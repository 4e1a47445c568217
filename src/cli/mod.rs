//! The command line: flags, exit codes, and all that the user sees.

mod console;
mod demo;
mod doctor;
mod keygen;
mod progress;
mod runtime;
mod status;
mod transfer;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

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
        /// Only check the file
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
    let exit = parse().and_then(run).unwrap_or_else(|Fatal(exit, message)| {
        console::fatal(&message);
        exit
    });
    ExitCode::from(exit as u8)
}

fn parse() -> Result<Cli, Fatal> {
    Cli::try_parse().map_err(|error| {
        if !error.use_stderr()
            || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        {
            error.exit();
        }
        let text = error.to_string();
        let wants_usage = error.kind() == ErrorKind::UnknownArgument && !text.contains("tip:");
        let is_dropped =
            |part: &str| part.starts_with("For more") || part.starts_with("Usage:") && !wants_usage;
        let paragraphs = text.split("\n\n").filter(|part| !is_dropped(part));
        let words = |paragraph: &str| paragraph.split_whitespace().collect::<Vec<_>>().join(" ");
        let line = paragraphs.map(words).collect::<Vec<_>>().join("; ");
        Fatal(Exit::Usage, Printable(line.trim_start_matches("error: ").as_bytes()).to_string())
    })
}

fn run(Cli { command, verbose }: Cli) -> Result<Exit, Fatal> {
    crate::net::sys::tune_allocator();
    console::start_logging(verbose, matches!(command, Command::Daemon { check: false, .. }));
    match command {
        Command::Send(options) => {
            if options.rate == Rate::Max {
                // It would take a whole core without end, so it gets what others leave.
                crate::net::sys::lower_priority(10);
            }
            let job = send::Job::new(options, false)?;
            block_on(1, |stop| transfer::send(job, stop))
        }
        Command::Recv(options) => {
            let job = recv::Job::new(options)?;
            block_on(1, |stop| transfer::recv(job, stop))
        }
        Command::Daemon { config, check: true } => {
            let tables =
                daemon::config::Config::load(&config).map_err(daemon::Error::from)?.tables.len();
            console::print(format!(
                "{} is valid: {}\n",
                Printable::path(&config),
                text::count(tables as u64, "table")
            ));
            Ok(Exit::Done)
        }
        Command::Daemon { config, check: false } => {
            block_on(2, async |stop| Ok(daemon::run(&config, stop).await.map(|()| Exit::Done)?))
        }
        Command::Status(options) => status::run(&options),
        Command::Doctor(options) => block_on(1, |stop| doctor::run(options, stop)),
        Command::Keygen(options) => keygen::run(&options),
        Command::Demo(options) => demo::run(&options),
    }
}

#[cfg(test)]
mod tests;
