//! `rqcast doctor`: what keeps multicast from working on this host, and the cures.

mod diagnosis;
mod directory;
mod interfaces;
mod listening;
mod senders;
mod sending;
mod verdict;

use std::path::PathBuf;
use std::time::Duration;

use diagnosis::Diagnosis;
pub use diagnosis::Finding;
use senders::Keys;
use tokio_util::sync::CancellationToken;

use crate::auth::{self, Trust};
use crate::base::error::{Error, ErrorKind};
use crate::fec::Kernel;
use crate::net::{Endpoint, Group, interface};

/// What `rqcast doctor` is to look at.
pub struct Examination {
    /// Each is a name or an address, which `:PORT` may follow.
    pub groups: Vec<String>,
    pub interfaces: Vec<String>,
    pub out: Option<PathBuf>,
    /// Senders are listened for during this time.
    pub duration: Duration,
    pub secret: Option<PathBuf>,
    pub trust: Vec<PathBuf>,
}

impl Examination {
    /// Hands `print` each finding as it is made. Returns whether none is a problem.
    pub async fn run(self, print: fn(Finding), stop: CancellationToken) -> Result<bool, Error> {
        let keys = Keys {
            secrets: auth::load_secrets(&self.secret)?,
            trust: Trust::load(&self.trust, false)?,
        };
        let endpoints: Result<Vec<Endpoint>, _> =
            self.groups.iter().map(|text| Group::parse_endpoint(text)).collect();
        let endpoints =
            endpoints.map_err(|reason| Error::in_setting("group", format!("--group: {reason}")))?;
        let groups = Group::resolve_or_default(&endpoints).await?;
        let usable = interface::for_receiving(&self.interfaces)
            .map_err(|error| Error::new(ErrorKind::Network, interface::Error::Io(error)))?;

        let mut diagnosis = Diagnosis::new(print);
        diagnosis.fine(format!("the codecs run on the {} kernel", Kernel::best().name()));
        interfaces::check(&mut diagnosis, &self.interfaces, &usable, &groups);
        for &group in &groups {
            if self.interfaces.is_empty() {
                sending::check(&diagnosis, group, None).await;
            }
            for name in &self.interfaces {
                sending::check(&diagnosis, group, Some(name)).await;
            }
        }
        directory::check(&mut diagnosis, self.out.as_deref());
        listening::check(&mut diagnosis, &groups, &usable, &keys, self.duration, stop).await;
        Ok(!diagnosis.has_problems())
    }
}
