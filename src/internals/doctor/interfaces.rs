//! Whether this host's interfaces can hear multicast.

use std::net::IpAddr;

use super::diagnosis::Diagnosis;
use crate::net::Group;
use crate::net::interface::{self, Interface};
use crate::sys::sysctl;

/// `wanted` is what `--interface` named, and `interfaces` are those that a receiver would use.
pub(super) fn check(
    diagnosis: &mut Diagnosis,
    wanted: &[String],
    interfaces: &[Interface],
    groups: &[Group],
) {
    for name in wanted {
        if !interfaces.iter().any(|interface| interface.is_named(name)) {
            diagnosis.problem(
                format!("the interface {name} is missing or down"),
                &format!("ip link set {name} up, or see `ip link` for its name"),
            );
        }
    }
    let needs_multicast = groups.iter().any(|group| group.is_multicast());
    if wanted.is_empty() && needs_multicast && !interfaces.iter().any(Interface::can_multicast) {
        let name = interface::with_multicast_off().unwrap_or("INTERFACE".into());
        diagnosis.problem(
            "no interface that is up can carry multicast".into(),
            &format!("ip link set {name} up multicast on"),
        );
    }
    for interface in interfaces {
        if interface.can_multicast() || !wanted.is_empty() {
            check_medium(diagnosis, interface);
            check_reverse_path_filter(diagnosis, &interface.name);
        }
    }
}

fn check_medium(diagnosis: &Diagnosis, interface: &Interface) {
    let name = &interface.name;
    let addresses: Vec<String> = interface.addresses.iter().map(IpAddr::to_string).collect();
    if !interface.has_carrier() {
        diagnosis.note(format!("{name} has no carrier"), "check its cable and the switch port");
    } else if addresses.is_empty() {
        diagnosis.note(
            format!("{name} has no address"),
            &format!("ip address add ADDRESS/PREFIX dev {name}"),
        );
    } else {
        let mtu = interface.mtu().unwrap_or(0);
        diagnosis.fine(format!("{name} is up, with MTU {mtu} and {}", addresses.join(", ")));
    }
    if interface.is_wireless() {
        diagnosis.note(
            format!("{name} is wireless, where multicast is slow and lossy"),
            "use a cable, or a --rate of a few M",
        );
    }
}

fn check_reverse_path_filter(diagnosis: &Diagnosis, name: &str) {
    let setting = |scope: &str| sysctl(&format!("net/ipv4/conf/{scope}/rp_filter")).unwrap_or(0);
    // The kernel applies the larger of the two.
    let mode = setting("all").max(setting(name));
    if mode == 0 {
        diagnosis.fine(format!("rp_filter is off on {name}"));
        return;
    }
    let what = format!(
        "rp_filter is {mode} on {name}: \
         packets from a sender that this host has no route back to are dropped"
    );
    let cure = format!(
        "sysctl -w net.ipv4.conf.all.rp_filter=0 net/ipv4/conf/{name}/rp_filter=0, \
         or add a route to the sender"
    );
    diagnosis.note(what, &cure);
}
