//! `rqcast doctor`: what keeps multicast from working on this host, and the cures.

mod senders;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{Exit, Fatal, console};
use crate::auth::{self, Trust};
use crate::base::text::{self, Printable};
use crate::base::units::Span;
use crate::fec::Kernel;
use crate::net::interface::{self, Interface};
use crate::net::obstacle::{Monitor, Obstacle};
use crate::net::receive_socket::{ReceiveSocket, WANTED_BUFFER};
use crate::net::send_socket::{Marking, SendSocket};
use crate::net::{Group, sysctl};
use crate::store;
use senders::{Keys, Refusal, Sender, Source, Survey, Traffic};

/// The largest packet that every Ethernet carries.
const ETHERNET_MTU: usize = 1500;

/// A neighbour gets so many of these pauses to answer: enough for two requests.
const NEIGHBOUR_PAUSE: Duration = Duration::from_millis(50);
const NEIGHBOUR_PAUSES: u32 = 30;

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

    /// Check that senders seal their packets with the secret in this file
    #[arg(long, value_name = "FILE")]
    secret: Option<PathBuf>,

    /// Check that senders sign with one of the public keys in this file; repeatable
    #[arg(long, value_name = "FILE")]
    trust: Vec<PathBuf>,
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
    let bad_key = |error: auth::KeyError| Fatal(Exit::Usage, error.to_string());
    let keys = Keys {
        secret: auth::load("--secret", options.secret.as_deref()).map_err(bad_key)?,
        trust: Trust::load(&options.trust).map_err(bad_key)?,
    };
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
        if options.interface.is_empty() {
            check_sending(&findings, group, None).await;
        }
        for name in &options.interface {
            check_sending(&findings, group, Some(name)).await;
        }
    }
    let service = Path::new("/var/lib/rqcast/received");
    check_directory(
        &mut findings,
        options.out.as_deref().unwrap_or(if service.exists() { service } else { Path::new(".") }),
        options.out.is_some(),
    );
    listen(&mut findings, &groups, &interfaces, &keys, options.duration.0, stop).await;
    Ok(if findings.problems == 0 { Exit::Done } else { Exit::Failed })
}

/// These are notes and not problems, since this host may be meant only to receive.
async fn check_sending(findings: &Findings, group: Group, wanted: Option<&str>) {
    let add_route = format!("ip route add {} dev INTERFACE", group.0.ip());
    let choice = match interface::for_sending(group, wanted, None) {
        Ok(choice) => choice,
        Err(error) => {
            return findings.note(format!("a sender would not start: {error}"), &add_route);
        }
    };
    let name = choice.interface.name.clone();
    if choice.passed_over.is_empty() {
        findings.fine(format!("a sender to {group} would use {name}"));
    } else {
        let others = choice.passed_over.join(" or ");
        findings.note(
            format!(
                "a sender to {group} has no route, and would guess {name} rather than {others}"
            ),
            &format!("{add_route}, or give --interface"),
        );
    }
    match find_obstacle(group, choice.interface, wanted).await {
        Ok(None) => {}
        Ok(Some(obstacle)) => {
            findings.note(format!("a sender to {group} would wait: {obstacle}"), &obstacle.cure());
        }
        Err(error) => findings.note(
            format!("cannot check the link to {group}: {error}"),
            &format!("see `ip address show {name}`"),
        ),
    }
}

async fn find_obstacle(
    group: Group,
    interface: Interface,
    wanted: Option<&str>,
) -> std::io::Result<Option<Obstacle>> {
    let outlet = SendSocket::open(group, interface, wanted, Marking { ttl: None, dscp: 0 })?;
    let mut monitor = Monitor::default();
    for _ in 0..NEIGHBOUR_PAUSES {
        match monitor.check(&outlet)? {
            Some(Obstacle::NoNeighbour { .. }) => tokio::time::sleep(NEIGHBOUR_PAUSE).await,
            other => return Ok(other),
        }
    }
    monitor.check(&outlet)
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

/// What was heard of one group on one interface.
struct Heard {
    place: String,
    /// The interface's MTU, or for unicast the largest of any that the packets could come through.
    mtu: Option<usize>,
    survey: Survey,
}

async fn listen(
    findings: &mut Findings,
    groups: &[Group],
    interfaces: &[Interface],
    keys: &Keys,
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
            match ReceiveSocket::open(group, interface, None) {
                Ok(inlet) => {
                    buffer = Some(inlet.buffer());
                    let stop = stop.clone();
                    let mtu =
                        interface.map_or_else(|| largest_mtu(interfaces), |one| one.mtu().ok());
                    let survey = Survey::new(keys.clone());
                    tasks.spawn(async move {
                        Heard { place, mtu, survey: hear(inlet, survey, time, stop).await }
                    });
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
    for heard in tasks.join_all().await {
        for (&source, sender) in heard.survey.senders() {
            is_silent = false;
            let rate = text::rate((8.0 * sender.bytes as f64 / time.as_secs_f64()) as u64);
            let packets = text::count(sender.packets, "packet");
            let kind = describe(source.traffic);
            findings.fine(format!(
                "heard {} at {}: {packets}, {rate}, {kind}",
                source.address, heard.place
            ));
            check_acceptance(findings, source, sender);
            check_packet_size(findings, source, &heard);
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

fn largest_mtu(interfaces: &[Interface]) -> Option<usize> {
    interfaces.iter().filter(|one| !one.is_loopback()).filter_map(|one| one.mtu().ok()).max()
}

async fn hear(
    mut inlet: ReceiveSocket,
    mut survey: Survey,
    time: Duration,
    stop: CancellationToken,
) -> Survey {
    let gather = async {
        while let Ok((arrivals, _)) = inlet.receive().await {
            for arrival in arrivals {
                let sender = arrival.from.ip();
                for mut datagram in arrival.datagrams() {
                    survey.hear(sender, &mut datagram);
                }
            }
        }
    };
    stop.run_until_cancelled(tokio::time::timeout(time, gather)).await;
    survey
}

fn describe(traffic: Traffic) -> String {
    match traffic {
        Traffic::Session(tsi) => format!("FLUTE session {}", tsi.0),
        Traffic::Unsupported(id) => format!("FLUTE with the unsupported FEC Encoding ID {id}"),
        Traffic::Sealed => "sealed, so a receiver needs --secret".into(),
        Traffic::WrongSecret => "sealed".into(),
        Traffic::Unsealed => "FLUTE".into(),
        Traffic::NotFlute => "not FLUTE".into(),
    }
}

/// Says whether a receiver with the given keys would take this sender's files. It is a problem only
/// where those keys are the cause.
fn check_acceptance(findings: &mut Findings, source: Source, sender: &Sender) {
    let address = source.address;
    let refused = |why: &str| format!("a receiver would refuse {address}: {why}");
    match (source.traffic, &sender.verdict) {
        (Traffic::NotFlute, _) => {}
        (Traffic::Unsupported(_), _) => findings.note(
            refused("its code is not supported"),
            "have the sender use FEC Encoding ID 0, 1, 5 or 6",
        ),
        (Traffic::Sealed, _) => findings.note(
            refused("its packets are sealed"),
            "give --secret the sender's file, here and to the receiver",
        ),
        (Traffic::WrongSecret, _) => findings.problem(
            refused("its packets are sealed with another secret"),
            "give both ends the same --secret file",
        ),
        (Traffic::Unsealed, _) => findings.problem(
            refused("its packets are not sealed"),
            "give the sender the same --secret file",
        ),
        (Traffic::Session(_), Some(Ok(()))) => {
            findings.fine(format!("a receiver would accept {address}"));
        }
        (Traffic::Session(_), Some(Err(why @ Refusal::Distrusted(_)))) => findings.problem(
            refused(&why.to_string()),
            "give the sender --sign-key NAME.key, and put NAME.pub in the --trust file",
        ),
        (Traffic::Session(_), Some(Err(why @ Refusal::Unreadable(_)))) => {
            findings.note(refused(&why.to_string()), "check the sender's settings");
        }
        (Traffic::Session(_), None) => findings.note(
            format!("no whole file table was read from {address}, so a receiver may or may not accept it"),
            "listen for longer with --duration; if that does not help, lower the sender's --mtu",
        ),
    }
}

/// File tables are small, and get through where the data does not.
fn check_packet_size(findings: &mut Findings, source: Source, heard: &Heard) {
    let Some(size) = heard.survey.missing_packet_size(source) else { return };
    let what = format!(
        "heard the file table of {} but none of its packets of {size} bytes",
        source.address
    );
    match heard.mtu {
        Some(mtu) if size > mtu => findings.problem(
            format!("{what}, which are too large for this host's MTU of {mtu}"),
            &format!("give the sender --mtu {mtu}, or raise the MTU here and on the switches"),
        ),
        _ if size > ETHERNET_MTU => findings.note(
            format!("{what}: it is idle, or they are too large for a switch on the way"),
            &format!("if files do not arrive, give the sender --mtu {ETHERNET_MTU}"),
        ),
        _ => findings.note(
            format!("{what}: it is idle, or they are too large for a tunnel on the way"),
            "if files do not arrive, lower the sender's --mtu",
        ),
    }
}
