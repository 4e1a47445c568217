//! Why a receiver could not run.

use std::io;
use std::path::PathBuf;

use super::options::InvalidOptions;
use crate::auth::KeyError;
use crate::base::text::Printable;
use crate::net::Group;
use crate::store;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Options(#[from] InvalidOptions),
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Store(#[from] store::OpenError),
    #[error(transparent)]
    Disk(#[from] store::DiskError),
    #[error("cannot listen at {0}: {1}; choose a free port from 1024 up with --group")]
    Listen(Group, io::Error),
    #[error("cannot read {path}: {1}", path = Printable::path(.0))]
    Capture(PathBuf, io::Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] io::Error),
}
