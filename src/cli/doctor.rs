//! `rqcast doctor`: what keeps multicast from working on this host, and the cures.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{Exit, Fatal, console};
use crate::base::text::{self, Printable};
use crate::base::units::Span;
use crate::fec::{Kernel, Scheme};
use crate::net::inlet::{Inlet, WANTED_BUFFER};
use crate::net::interface::{self, Interface};
use crate::net::{Group, sysctl};
use crate::store;
use crate::wire::packet::Packet;

const MAX_SENDERS: usize = 50;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Check this group; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    group: Vec<Group>,

    /// Check this interface; repeatable [default: all that can multicast]
    #[arg(long, value_name = "NAME|ADDR")]
    interface: Vec<String>,

    /// Check that files can be delivered here [default: the service's directory, or the current one]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Listen for senders for this long
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: Span,
}

/// Prints each finding as it is made.
#[derive(Default)]
struct Findings {
    problems: u32,
}

impl Findings {
    fn fine(&self, what: String) {
        console::print(format!("ok       {what}\n"));
    }

    /// It may or may not matter here.
    fn note(&self, what: String, cure: &str) {
        console::print(format!("note     {what}\n         cure: {cure}\n"));
    }

    fn problem(&mut self, what: String, cure: &str) {
        self.problems += 1;
        console::print(format!("problem  {what}\n         cure: {cure}\n"));
    }
}

pub(super) async fn run(options: Options, stop: CancellationToken) -> Result<Exit, Fatal> {
    let (mut findings, groups) = (Findings::default(), Group::or_default(&options.group));
    let interfaces = interface::for_receiving(&options.interface)
        .map_err(|error| Fatal::failed(interface::Error::Io(error)))?;
    findings.fine(format!("the codecs run on the {} kernel", Kernel::best().name()));
    check_interfaces(
        &mut findings,
        &options.interface,
        &interfaces,
        groups.iter().any(|group| group.is_multicast()),
    );
    for &group in &groups {
        match interface::for_sending(group, options.interface.first().map(String::as_str)) {
            Ok(interface) => {
                findings.fine(format!("a sender to {group} would use {}", interface.name))
            }
            Err(error) => findings.note(
                format!("a sender would not start: {error}"),
                &format!("ip route add {} dev INTERFACE", group.0.ip()),
            ),
        }
    }
    let service = Path::new("/var/lib/rqcast/received");
    check_directory(
        &mut findings,
        options.out.as_deref().unwrap_or(if service.exists() { service } else { Path::new(".") }),
        options.out.is_some(),
    );
    listen(&mut findings, &groups, &interfaces, options.duration.0, stop).await;
    Ok(if findings.problems == 0 { Exit::Done } else { Exit::Failed })
}

fn check_interfaces(
    findings: &mut Findings,
    wanted: &[String],
    interfaces: &[Interface],
    needs_multicast: bool,
) {
    for name in wanted.iter().filter(|name| !interfaces.iter().any(|one| one.is_named(name))) {
        findings.problem(
            format!("the interface {name} is missing or down"),
            &format!("ip link set {name} up, or see `ip link` for its name"),
        );
    }
    if wanted.is_empty() && needs_multicast && !interfaces.iter().any(Interface::can_multicast) {
        findings.problem(
            "no interface that is up can carry multicast".into(),
            "ip link set INTERFACE up multicast on",
        );
    }
    for interface in interfaces.iter().filter(|one| one.can_multicast() || !wanted.is_empty()) {
        let name = &interface.name;
        let addresses: Vec<String> = interface.addresses.iter().map(IpAddr::to_string).collect();
        if !interface.has_carrier() {
            findings.note(format!("{name} has no carrier"), "check its cable and the switch port");
        } else if addresses.is_empty() {
            findings.note(
                format!("{name} has no address"),
                &format!("ip address add ADDRESS/PREFIX dev {name}"),
            );
        } else {
            findings.fine(format!(
                "{name} is up, with MTU {} and {}",
                interface.mtu().unwrap_or(0),
                addresses.join(", ")
            ));
        }
        if interface.is_wireless() {
            findings.note(
                format!("{name} is wireless, where multicast is slow and lossy"),
                "use a cable, or a --rate of a few M",
            );
        }
        let setting =
            |scope: &str| sysctl(&format!("net/ipv4/conf/{scope}/rp_filter")).unwrap_or(0);
        match setting("all").max(setting(name)) {
            0 => findings.fine(format!("rp_filter is off on {name}")),
            mode => findings.note(
                format!("rp_filter is {mode} on {name}: packets from a sender that this host has no route back to are dropped"),
                &format!("sysctl -w net.ipv4.conf.all.rp_filter=0 net/ipv4/conf/{name}/rp_filter=0, or add a route to the sender"),
            ),
        }
    }
}

fn check_directory(findings: &mut Findings, out: &Path, is_chosen: bool) {
    // It need not exist yet, so the nearest one that does is what counts.
    let existing = out.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let shown = Printable::path(out);
    match (tempfile::tempfile_in(existing), store::space(existing)) {
        (Err(error), _) if is_chosen => findings
            .problem(format!("cannot write to {shown}: {}", error.kind()), store::cure(&error)),
        (Err(error), _) => findings.note(
            format!("this user cannot write to {shown}: {}", error.kind()),
            store::cure(&error),
        ),
        (Ok(_), Some((free, _))) if free < 64 << 20 => {
            findings.note(format!("{shown} has only {} free", text::size(free)), "make room there")
        }
        (Ok(_), space) => findings.fine(format!(
            "{shown} is writable, with {} free",
            space.map_or("an unknown amount".into(), |space| text::size(space.0))
        )),
    }
}

/// Packets and bytes, by sender and kind of traffic.
type Heard = BTreeMap<(IpAddr, String), (u64, u64)>;

async fn listen(
    findings: &mut Findings,
    groups: &[Group],
    interfaces: &[Interface],
    time: Duration,
    stop: CancellationToken,
) {
    let (mut tasks, mut buffer) = (JoinSet::new(), None);
    for &group in groups {
        let places: Vec<_> =
            if group.is_multicast() { interfaces.iter().map(Some).collect() } else { vec![None] };
        for interface in places {
            let place = interface
                .map_or(group.to_string(), |interface| format!("{group} on {}", interface.name));
            match Inlet::open(group, interface, None) {
                Ok(inlet) => {
                    buffer = Some(inlet.buffer());
                    let stop = stop.clone();
                    tasks.spawn(async move { (place, hear(inlet, time, stop).await) });
                }
                Err(error) => findings.note(
                    format!("cannot listen to {place}: {error}"),
                    "stop what has that port, or check the address",
                ),
            }
        }
    }
    // Root gets any buffer, but the service does not run as root.
    match sysctl("net/core/rmem_max").or(buffer.map(|bytes| bytes as u64)) {
        Some(limit) if limit < WANTED_BUFFER as u64 => findings.note(
            format!(
                "socket buffers are capped at {}, so a fast transfer may lose packets on this host",
                text::size(limit)
            ),
            &format!("sysctl -w net.core.rmem_max={WANTED_BUFFER}"),
        ),
        Some(limit) => findings.fine(format!("socket buffers can be {}", text::size(limit))),
        None => {}
    }
    let mut is_silent = true;
    for (place, heard) in tasks.join_all().await {
        for ((sender, kind), (packets, bytes)) in heard {
            is_silent = false;
            let rate = text::rate((8.0 * bytes as f64 / time.as_secs_f64()) as u64);
            findings.fine(format!(
                "heard {sender} at {place}: {}, {rate}, {kind}",
                text::count(packets, "packet")
            ));
        }
    }
    if is_silent {
        let cure = format!(
            "if one is running, check its --group and --ttl, and let UDP port {} and IGMP through the firewall; \
             if traffic stops about 260 s after each join, the switch snoops IGMP and needs a querier",
            groups[0].0.port()
        );
        findings.note(format!("heard no sender in {}", text::span(time)), &cure);
    }
}

async fn hear(mut inlet: Inlet, time: Duration, stop: CancellationToken) -> Heard {
    let mut heard = Heard::new();
    let gather = async {
        while let Ok((arrivals, _)) = inlet.receive().await {
            for arrival in arrivals {
                let sender = arrival.from.ip();
                for datagram in arrival.datagrams() {
                    let key = (sender, describe(&datagram));
                    if heard.len() < MAX_SENDERS || heard.contains_key(&key) {
                        let (packets, bytes) = heard.entry(key).or_default();
                        (*packets, *bytes) = (*packets + 1, *bytes + datagram.len() as u64);
                    }
                }
            }
        }
    };
    stop.run_until_cancelled(tokio::time::timeout(time, gather)).await;
    heard
}

fn describe(datagram: &[u8]) -> String {
    match Packet::parse(datagram) {
        Ok(packet) if Scheme::from_encoding_id(packet.codepoint).is_some() => {
            format!("FLUTE session {}", packet.tsi.0)
        }
        Ok(packet) => format!("FLUTE with the unsupported FEC Encoding ID {}", packet.codepoint),
        Err(_) if crate::auth::is_sealed(datagram) => "sealed, so a receiver needs --secret".into(),
        Err(_) => "not FLUTE".into(),
    }
}
