//! What the `rqcast` program needs of the library beyond its interface. None of it is a promise.

#![allow(missing_docs)]

mod doctor;
mod sent;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

pub use doctor::{Examination, Finding};
pub use sent::list_sent;

use crate::api::{ReceiveConfig, SendConfig};
use crate::auth::{KeyFiles, KeyPair, Secret};
use crate::base::digest::{Algorithms, Hasher};
use crate::net::Group;
pub use crate::net::dial::DEFAULT_LISTEN_PORT;
pub use crate::net::parse_address;
pub use crate::sink::{AuditedFile, AuditedRecord, FileState, Listing};
use crate::sys::net::namespace;

/// This group is used if none is given.
pub const DEFAULT_GROUP: SocketAddr = Group::DEFAULT.0;

/// The wording of the library's messages, which the program's own follow.
pub mod text {
    pub use crate::base::text::{Printable, count, duration, is_unsafe, rate, read_file, size};
}

/// Whether only a stop ends such a run.
pub fn is_endless(config: &SendConfig) -> bool {
    config.0.policy.is_endless() && !config.0.is_dry_run
}

/// Waits for the commands that any receiver of this process is running. If the process exits before
/// one has ended, the next receiver on the directory runs it again.
pub async fn wait_for_commands() {
    crate::recv::wait_for_commands().await;
}

/// Returns the texts of a new private key's file and of its public key's.
pub fn generate_key(comment: &str) -> Result<(String, String), String> {
    let KeyFiles { private, public } =
        KeyPair::generate(comment).map_err(|error| error.to_string())?;
    Ok((private, public))
}

pub fn generate_secret() -> String {
    Secret::generate()
}

/// Returns a file's size, and its SHA-256 in hex.
pub fn size_and_digest(path: &Path) -> io::Result<(u64, String)> {
    let mut hasher = Hasher::new(Algorithms::Sha256);
    let size = hasher.copy(File::open(path)?, io::sink())?;
    Ok((size, hasher.sha256().to_string()))
}

/// Makes a tree's previous release live, and returns the tree's printable name.
pub fn roll_back(out: &Path, tree: Option<&Path>) -> io::Result<String> {
    crate::sink::roll_back(out, tree).map(|name| name.to_string())
}

/// Moves the process, which must have one thread, into a network of its own.
pub fn enter_network_namespace() -> io::Result<()> {
    namespace::enter()
}

/// Has the receiver drop this share of the datagrams as they arrive.
pub fn simulate_loss(config: &mut ReceiveConfig, share: f64) {
    config.0.simulated_loss = share;
}
