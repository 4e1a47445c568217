//! The `rqcast` program: flags, exit codes, the daemon, and all that the user sees. It is a client of
//! the library.

mod commands;
mod daemon;
mod examples;
mod exit;
mod flags;
#[cfg(test)]
mod manual;
mod output;
mod runtime;
mod screen;
mod sys;
mod threads;
mod usage;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use commands::{demo, doctor, keygen, send_recv, status};
use exit::{Exit, Fatal};
use flags::{Rate, RateChoice, ReceiveOptions, RelayOptions, SendOptions};
use output::Results;
use rqcast::internals::text;
use rqcast::internals::text::Printable;
use runtime::{Threads, block_on};
use screen::console::LogOptions;
use screen::progress;
use sys::process;

use crate::commands::steer;
use crate::daemon::action::Action;
use crate::screen::console;

/// Deliver files to any number of LAN hosts over UDP multicast, even with no way back
#[derive(Parser)]
#[command(
    name = "rqcast",
    version,
    after_help = examples::help("rqcast") + "\nExit codes: 0 done, 1 failed, 2 bad usage or config, 3 incomplete."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Say more; twice for everything. RUST_LOG overrides this
    #[arg(short, long, global = true, action = clap::ArgAction::Count, help_heading = "Logging")]
    verbose: u8,

    /// Show no progress, and log only warnings and errors. Results are still printed
    #[arg(short, long, global = true, conflicts_with = "verbose", help_heading = "Logging")]
    quiet: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send files, directories, disks or streams to any number of hosts
    #[command(after_help = examples::help("send"))]
    Send(SendOptions),
    /// Receive files into a directory, onto a disk or into a pipe
    #[command(override_usage = "rqcast recv [OPTIONS] (--out <DIR> | --to <PATH>)")]
    #[command(after_help = examples::help("recv"))]
    Recv(ReceiveOptions),
    /// Take one copy from a sender at another site, and multicast it here
    #[command(after_help = examples::help("relay"))]
    Relay(RelayOptions),
    /// Run the senders, receivers and relays of a config file
    #[command(after_help = examples::help("daemon"))]
    Daemon {
        /// The config file
        #[arg(long, value_name = "FILE", default_value = "/etc/rqcast/rqcast.toml")]
        config: PathBuf,
        /// Only check the file, and the keys, programs and paths that it names
        #[arg(long)]
        check: bool,
    },
    /// Show what the daemon is doing
    #[command(after_help = examples::help("status"))]
    Status(status::Options),
    /// Have the daemon's senders send no data for now
    #[command(after_help = examples::help("pause"))]
    Pause(steer::Options),
    /// Have the daemon's senders go on after a pause
    #[command(after_help = examples::help("resume"))]
    Resume(steer::Options),
    /// Change the speed of the daemon's senders
    #[command(after_help = examples::help("rate"))]
    Rate(steer::RateOptions),
    /// Go back to the previous release of a tree
    #[command(after_help = examples::help("rollback"))]
    Rollback(commands::rollback::Options),
    /// List which files of a hot folder have arrived, and which are missed
    #[command(after_help = examples::help("audit"))]
    Audit(commands::audit::Options),
    /// Check this host's network, and say how to cure what is wrong
    #[command(after_help = examples::help("doctor"))]
    Doctor(doctor::Options),
    /// Make a signing key or a shared secret
    #[command(after_help = examples::help("keygen"))]
    Keygen(keygen::Options),
    /// Send a file to three receivers on this machine, through loss
    #[command(after_help = examples::help("demo"))]
    Demo(demo::Options),
}

/// How far `--rate max` lowers the sender's priority. It would take a whole core without end, so it
/// gets what others leave.
const FULL_SPEED_NICENESS: i32 = 10;

/// Runs the program.
fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => run(cli),
        Err(error) => usage::explain(error),
    };
    let mut exit = match outcome {
        Ok(exit) => exit,
        Err(fatal) => fatal.report(),
    };
    let results = output::finish();
    if exit == Exit::Done {
        exit = match results {
            Results::Written => Exit::Done,
            Results::Lost => Exit::Failed,
            Results::CutShort => Exit::Incomplete,
        };
    }
    ExitCode::from(exit as u8)
}

fn run(cli: Cli) -> Result<Exit, Fatal> {
    process::tune_allocator();
    let is_daemon = matches!(cli.command, Command::Daemon { check: false, .. });
    console::start_logging(LogOptions { verbosity: cli.verbose, is_quiet: cli.quiet, is_daemon });
    let style = progress::Style::choose(cli.quiet);
    match cli.command {
        Command::Send(options) => {
            if options.rate == Some(RateChoice::Fixed(Rate::MAX)) {
                process::lower_priority(FULL_SPEED_NICENESS);
            }
            send_recv::send(&options, style)
        }
        Command::Recv(options) => send_recv::recv(options, style),
        Command::Relay(options) => commands::relay::run(&options),
        Command::Daemon { config, check: true } => check_config(&config),
        Command::Daemon { config, check: false } => {
            output::use_json();
            block_on(Threads::Two, async |stop| {
                daemon::run(&config, stop).await?;
                Ok(Exit::Done)
            })
        }
        Command::Status(options) => status::run(&options),
        Command::Pause(options) => steer::run(Action::Pause, &options),
        Command::Resume(options) => steer::run(Action::Resume, &options),
        Command::Rate(options) => steer::run(options.rate.into(), &options.target),
        Command::Audit(options) => commands::audit::run(&options),
        Command::Rollback(options) => commands::rollback::run(&options),
        Command::Doctor(options) => block_on(Threads::One, |stop| doctor::run(options, stop)),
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
    let sections = text::count(config.tables.len() as u64, "section");
    output::print(format!("{} is valid: {sections}\n", Printable::path(path)));
    Ok(Exit::Done)
}

#[cfg(test)]
mod tests;
