//! Where to listen, as interfaces come and go.

use std::collections::HashSet;
use std::fmt;

use crate::net::Group;
use crate::net::interface::{self, Interface};
use crate::recv::config::Config;

/// A group, and the interface to join it on. A unicast address needs no interface.
pub(super) struct Place {
    pub(super) group: Group,
    pub(super) interface: Option<Interface>,
}

impl Place {
    pub(super) fn interface_name(&self) -> Option<&str> {
        self.interface.as_ref().map(|interface| interface.name.as_str())
    }

    /// Whether one socket serves both. An interface's addresses and state may differ.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.group == other.group
            && self.interface_index() == other.interface_index()
            && self.interface_name() == other.interface_name()
    }

    fn interface_index(&self) -> Option<u32> {
        self.interface.as_ref().map(|interface| interface.index)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.interface_name() {
            Some(name) => write!(f, "{} on {name}", self.group),
            None => write!(f, "{}", self.group),
        }
    }
}

pub(super) struct PlaceFinder<'a> {
    config: &'a Config,
    groups: &'a [Group],
    /// The indices of the interfaces that have had a carrier since they appeared.
    had_carrier: HashSet<u32>,
}

impl<'a> PlaceFinder<'a> {
    pub(super) fn new(config: &'a Config, groups: &'a [Group]) -> Self {
        Self { config, groups, had_carrier: HashSet::new() }
    }

    /// Returns where to listen now, and adds to `warnings` what stands in the way.
    pub(super) fn find(&mut self, warnings: &mut HashSet<String>) -> Vec<Place> {
        let named = &self.config.interfaces;
        let interfaces = interface::for_receiving(named).unwrap_or_else(|error| {
            warnings.insert(format!("cannot list the interfaces: {error}"));
            Vec::new()
        });
        for name in named {
            if !interfaces.iter().any(|interface| interface.is_named(name)) {
                warnings.insert(format!("the interface {name} is missing or down; waiting for it"));
            }
        }
        self.check_carriers(&interfaces, warnings);

        let mut places = Vec::new();
        for group in self.groups.iter().copied() {
            if named.is_empty() && !group.is_multicast() {
                places.push(Place { group, interface: None });
                continue;
            }
            if named.is_empty() && !interfaces.iter().any(Interface::can_multicast) {
                warnings.insert(match interface::with_multicast_off() {
                    Some(name) => interface::Error::MulticastOff(name).to_string(),
                    None => "no interface that can carry multicast is up; waiting for one".into(),
                });
            }
            for interface in &interfaces {
                places.push(Place { group, interface: Some(interface.clone()) });
            }
        }
        places
    }

    /// Warns of the interfaces that lack a carrier and matter. Hosts have spare ports and idle
    /// bridges, so one matters only if it was asked for, if it has had a carrier, or if no other has.
    fn check_carriers(&mut self, interfaces: &[Interface], warnings: &mut HashSet<String>) {
        self.had_carrier
            .retain(|&index| interfaces.iter().any(|interface| interface.index == index));
        let are_named = !self.config.interfaces.is_empty();
        let is_any_connected =
            interfaces.iter().any(|interface| interface.has_carrier() && !interface.is_loopback());
        for interface in interfaces {
            if interface.has_carrier() {
                self.had_carrier.insert(interface.index);
            } else if are_named || !is_any_connected || self.had_carrier.contains(&interface.index)
            {
                let name = &interface.name;
                warnings
                    .insert(format!("{name} has no carrier; check its cable and the switch port"));
            }
        }
    }
}
