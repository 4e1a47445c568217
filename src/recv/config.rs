//! A receiver's settings, once they have been checked.

use std::fs::File;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::auth::{Secret, Trust};
use crate::net::Endpoint;
use crate::proto::receiver::{Choice, Mode};
use crate::sink::Powers;
use crate::sink::download::Start;
use crate::sink::pipe::PipeOutput;
use crate::wire::Patterns;

/// All that a receiver needs to start. It cannot be invalid.
#[derive(Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) target: Target,
    pub(crate) choice: Choice,
    pub(crate) mode: Mode,
    /// With none, a capture is read whole. On the network there is at least one, or a sender to dial.
    pub(crate) groups: Vec<Endpoint>,
    pub(crate) connect: Option<Endpoint>,
    /// With none, it joins on all that can multicast.
    pub(crate) interfaces: Vec<String>,
    /// Packets are taken only from this address, if there is one.
    pub(crate) source: Option<IpAddr>,
    /// The packets come from this file, and not from sockets.
    pub(crate) capture: Option<PathBuf>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) trust: Option<Trust>,
    pub(crate) secrets: Vec<Secret>,
    /// Whether files that have gone from the directory are fetched again.
    pub(crate) restores: bool,
    pub(crate) max_size: u64,
    /// Older versions may be at these paths, or below them.
    pub(crate) basis: Vec<PathBuf>,
    pub(crate) is_silent: bool,
    /// Reports give this in place of the system's name.
    pub(crate) host_name: Option<String>,
    pub(crate) on_complete: Option<CommandLine>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(crate) simulated_loss: f64,
}

/// Where the bytes go.
#[derive(Clone, PartialEq)]
pub(crate) enum Target {
    Directory(DirectoryTarget),
    /// A block device, or a regular file that exists.
    Device(PathBuf),
    Pipe(PipeOutput, Start),
}

#[derive(Clone, PartialEq)]
pub(crate) struct DirectoryTarget {
    pub(crate) path: PathBuf,
    pub(crate) max_partial: Option<u64>,
    pub(crate) world_readable: bool,
    pub(crate) reads_back: bool,
    pub(crate) command: Option<CommandLine>,
    pub(crate) excludes: Patterns,
    pub(crate) powers: Powers,
}

impl Config {
    /// Whether anyone who can reach the group is believed.
    pub(super) fn is_open_to_anyone(&self) -> bool {
        self.capture.is_none() && self.trust.is_none() && self.secrets.is_empty()
    }

    /// Whether a receiver can go over to the other config while it runs.
    pub(crate) fn can_become(&self, other: &Self) -> bool {
        *other
            == Self {
                trust: other.trust.clone(),
                secrets: other.secrets.clone(),
                restores: other.restores,
                ..self.clone()
            }
    }
}

impl Target {
    pub(super) fn path(&self) -> &Path {
        match self {
            Self::Directory(DirectoryTarget { path, .. })
            | Self::Device(path)
            | Self::Pipe(PipeOutput::Fifo(path), _) => path,
            Self::Pipe(PipeOutput::Writer(_), _) => Path::new("-"),
        }
    }
}

#[derive(Clone)]
pub(crate) struct CommandLine {
    pub(crate) program: String,
    pub(crate) arguments: Vec<String>,
    /// Its standard output and its standard error go here, or else nowhere.
    pub(crate) output: Option<Arc<File>>,
}

impl PartialEq for CommandLine {
    fn eq(&self, other: &Self) -> bool {
        let address = |command: &Self| command.output.as_ref().map(Arc::as_ptr);
        self.program == other.program
            && self.arguments == other.arguments
            && address(self) == address(other)
    }
}

impl CommandLine {
    /// Splits at spaces and honours quotes, but expands nothing.
    pub(crate) fn parse(text: &str) -> Result<Self, InvalidCommandLine> {
        // The splitter would take `#` for the start of a comment. No argument can hold a NUL, so that
        // stands in for it meanwhile.
        if text.contains('\0') {
            return Err(InvalidCommandLine);
        }
        let words = shlex::split(&text.replace('#', "\0")).ok_or(InvalidCommandLine)?;
        let mut words = words.into_iter().map(|word| word.replace('\0', "#"));
        let program = words.next().ok_or(InvalidCommandLine)?;
        Ok(Self { program, arguments: words.collect(), output: None })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("is empty or has an unclosed quote; give a program and its arguments")]
pub(crate) struct InvalidCommandLine;
