//! All the links of a sender or a relay: one for each group on each interface.

use std::time::Duration;

use super::config::MIN_MTU;
use super::link::{Link, Setup, cannot_open};
use super::route::Route;
use crate::base::Role;
use crate::base::error::{Error, ErrorKind};
use crate::event::{Observer, SendEvent};
use crate::net::Group;
use crate::net::interface::Interface;
use crate::proto::sender::{Burst, LinkCheck, SendQueues};

/// Beyond this, a larger MTU is used only if `--mtu` asks for it.
const JUMBO_MTU: usize = 9000;
pub(super) const ETHERNET_MTU: usize = 1500;

/// The choice of interface is made anew this often, which means listing them all.
pub(super) const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Links {
    links: Vec<Link>,
    observer: Observer<SendEvent>,
}

impl Links {
    /// For a service one link is enough, and the others are opened when they can be.
    pub(super) fn open(
        groups: &[Group],
        interfaces: &[String],
        role: Role,
        setup: &Setup,
    ) -> Result<Self, Error> {
        let mut wanted: Vec<Option<String>> = interfaces.iter().cloned().map(Some).collect();
        if wanted.is_empty() {
            wanted.push(None);
        }
        let mut links = Vec::new();
        let mut first_error = None;
        for &group in groups {
            for wanted in &wanted {
                let mut link = Link::new(group, wanted.clone(), setup.clone());
                first_error = first_error.or(link.open().err());
                links.push(link);
            }
        }
        let links = Self { links, observer: setup.observer.clone() };
        match first_error {
            Some(error) if role == Role::Command || links.interfaces().next().is_none() => {
                Err(error)
            }
            _ => Ok(links),
        }
    }

    /// The group of each link.
    pub(super) fn groups(&self) -> impl Iterator<Item = Group> {
        self.links.iter().map(Link::group)
    }

    /// The groups that have a socket, each with its interface.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = (Group, &Interface)> {
        self.links.iter().filter_map(|link| Some((link.group(), link.interface()?)))
    }

    pub(super) fn route(&self, asked_mtu: Option<u16>) -> Result<Route, Error> {
        Ok(Route {
            groups: self.groups().collect(),
            open_links: self
                .interfaces()
                .map(|(group, interface)| (group, Some(interface.name.clone())))
                .collect(),
            mtu: self.mtu(asked_mtu)?,
            speed: self.interfaces().filter_map(|(_, interface)| interface.speed()).min(),
        })
    }

    /// The largest IP packet that all links carry.
    fn mtu(&self, asked: Option<u16>) -> Result<usize, Error> {
        let mut least = asked.map_or(JUMBO_MTU, usize::from);
        for (group, interface) in self.interfaces() {
            let own = interface.mtu().map_err(|error| cannot_open(group, &error))?;
            if own < asked.unwrap_or(MIN_MTU).into() {
                let name = &interface.name;
                return Err(Error::in_setting(
                    "mtu",
                    format!("{name} has an MTU of {own}; lower --mtu, or raise the interface's"),
                ));
            }
            least = least.min(own);
            if interface.is_loopback() && asked.is_none() {
                least = least.min(ETHERNET_MTU);
            }
        }
        Ok(least)
    }

    pub(super) fn warn_of_wireless(&self) {
        for (group, interface) in self.interfaces() {
            if interface.is_wireless() && group.is_multicast() {
                let name = &interface.name;
                let message = format!(
                    "{name} is wireless, where multicast is slow and crowds out all else; keep --rate low"
                );
                (self.observer)(&SendEvent::Warning { message });
            }
        }
    }

    /// Follows interfaces and routes that have changed. A [`Self::check`] must come next.
    pub(super) fn refresh(&mut self, now: Duration) {
        for link in &mut self.links {
            link.refresh(now);
        }
    }

    pub(super) fn check(&mut self, now: Duration) -> Vec<LinkCheck> {
        let check =
            |link: &mut Link| LinkCheck { has_carried: link.check(now), is_up: link.is_up() };
        self.links.iter_mut().map(check).collect()
    }

    pub(super) fn announce_outages(&mut self, now: Duration) {
        for link in &mut self.links {
            link.announce_outage(now);
        }
    }

    pub(super) fn announce_gap(&self, link: usize) {
        let name = self.links[link].name();
        let message =
            format!("the link to {name} is still down, and misses packets that the others carry");
        (self.observer)(&SendEvent::Warning { message });
    }

    pub(super) fn is_resolving(&self) -> bool {
        self.links.iter().any(Link::is_resolving)
    }

    pub(super) fn may_send(&self, link: usize, now: Duration) -> bool {
        self.links[link].may_send(now)
    }

    /// Returns whether the socket took the whole burst.
    pub(super) async fn send(&mut self, link: usize, burst: Burst<'_>, now: Duration) -> bool {
        self.links[link].send(burst, now).await
    }

    /// The error for a run in which the kernel refuses the packets of every link.
    pub(super) fn refusal(&self) -> Option<Error> {
        let refusals: Option<Vec<Error>> = self.links.iter().map(Link::refusal).collect();
        refusals?.into_iter().next()
    }

    /// The error that names a link which is down or has missed packets, if there is one.
    pub(super) fn failure(&self, queue: &SendQueues) -> Option<Error> {
        self.links.iter().enumerate().find_map(|(index, link)| {
            let missed = || {
                queue
                    .has_gap(index)
                    .then(|| "it was down while the others went on; send again".into())
            };
            let reason: String = link.reason().or_else(missed)?;
            Some(Error::new(
                ErrorKind::Network,
                format!("not everything was sent to {}: {reason}", link.name()),
            ))
        })
    }

    /// The names of the links that are up, and those of the others with their reasons.
    pub(super) fn describe(&self) -> (Vec<String>, Vec<String>) {
        let (mut up, mut down) = (Vec::new(), Vec::new());
        for link in &self.links {
            match link.reason() {
                None => up.push(link.name()),
                Some(reason) => down.push(format!("{}: {reason}", link.name())),
            }
        }
        (up, down)
    }
}
