//! `rqcast demo`: a sender and three receivers on real sockets, none of which leaves the machine.

use std::io;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rqcast::fec::Kernel;
use rqcast::internals::text::Printable;
use rqcast::internals::{DEFAULT_GROUP, text};
use rqcast::{ReceiveConfig, ReceiveCounters, ReceiveEvent, SendEvent, internals};
use tokio_util::sync::CancellationToken;

use crate::exit::{Exit, Fatal};
use crate::flags::{Rate, RateChoice, ReceiveOptions, SendOptions, TimeLimit};
use crate::output;
use crate::runtime::{Threads, block_on, until_stopped};
use crate::screen::{hex, receive_events, send_events};

/// This variable is set in a child that only tries whether a namespace works. The demo does not try
/// that itself, because a namespace that half works cannot be left.
const PROBE: &str = "RQCAST_DEMO_PROBE";

/// The rate is chosen so that the file takes about this long.
const SENDING_TIME: Duration = Duration::from_secs(2);

/// In bits a second. A tiny file need not crawl, and one machine must keep up with all four ends.
const MIN_RATE: u64 = 1_000_000;
const MAX_RATE: u64 = 400_000_000;

/// The sender starts this long after the receivers, so that only the late one is late.
const SENDER_DELAY: Duration = Duration::from_millis(100);

/// A receiver gives up after this long without progress.
const RECEIVER_TIMEOUT: Duration = Duration::from_secs(10);

/// What one receiver has to cope with.
struct Scenario {
    name: &'static str,
    /// The share of packets that is dropped on their way to it.
    loss: f64,
    delay: Duration,
}

const SCENARIOS: [Scenario; 3] = [
    Scenario { name: "clean", loss: 0.0, delay: Duration::ZERO },
    Scenario { name: "30% loss", loss: 0.3, delay: Duration::ZERO },
    Scenario { name: "1 s late", loss: 0.0, delay: Duration::from_secs(1) },
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The file to send [default: this program]
    path: Option<PathBuf>,
}

/// The way from the sender to the receivers.
struct Network {
    /// One for each scenario.
    groups: Vec<String>,
    interfaces: Vec<String>,
    description: &'static str,
}

/// How one receiver fared.
struct Reception {
    counters: ReceiveCounters,
    time: Duration,
    /// The digest of what it delivered, if anything.
    digest: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<Exit, Fatal> {
    if std::env::var_os(PROBE).is_some() {
        return Ok(if internals::enter_network_namespace().is_ok() {
            Exit::Done
        } else {
            Exit::Failed
        });
    }
    let program = std::env::current_exe().map_err(Fatal::failed)?;
    let path = options.path.as_ref().unwrap_or(&program);
    let shown = Printable::path(path);
    let unreadable = |error| Fatal::failed(format!("cannot send {shown}: {error}"));
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(Fatal::usage(format!(
            "{shown} is not a regular file; the demo sends one of those"
        )));
    }
    let (size, digest) = internals::size_and_digest(path).map_err(unreadable)?;
    let scratch =
        tempfile::Builder::new().prefix("rqcast-demo-").tempdir().map_err(Fatal::failed)?;

    let network = if namespaces_work(&program) {
        private_network()
            .map_err(|error| Fatal::failed(format!("cannot make a network namespace: {error}")))?
    } else {
        loopback_network().map_err(Fatal::failed)?
    };
    let rate = (size * 8 / SENDING_TIME.as_secs()).clamp(MIN_RATE, MAX_RATE);
    output::print(format!("file     {shown} ({})\n", text::size(size)));
    output::print(format!("SHA-256  {digest}\n"));
    output::print(format!("network  {}\n", network.description));
    output::print(format!(
        "sending  RaptorQ at {}, on the {} kernel\n\n",
        text::rate(rate),
        Kernel::best().name()
    ));

    let sender = SendOptions {
        paths: vec![path.clone()],
        group: network.groups,
        interface: network.interfaces,
        rate: Some(RateChoice::Fixed(Rate(rate))),
        ..Default::default()
    };
    block_on(Threads::Two, async |stop| {
        let receptions = deliver(sender, scratch.path(), stop).await?;
        print_results(&receptions, &digest);
        let all_have_it =
            receptions.iter().all(|reception| reception.digest.as_ref() == Some(&digest));
        Ok(if all_have_it { Exit::Done } else { Exit::Incomplete })
    })
}

fn namespaces_work(program: &Path) -> bool {
    let probe = Command::new(program).arg("demo").env(PROBE, "1").output();
    probe.is_ok_and(|probe| probe.status.success())
}

fn private_network() -> io::Result<Network> {
    internals::enter_network_namespace()?;
    Ok(Network {
        groups: vec![DEFAULT_GROUP.to_string(); SCENARIOS.len()],
        interfaces: vec!["lo".into()],
        description: "multicast to 239.1.1.1, in a private network namespace",
    })
}

fn loopback_network() -> io::Result<Network> {
    // The sockets stay open until all ports are chosen, so that no two are the same.
    let mut sockets = Vec::new();
    let mut groups = Vec::new();
    for _ in &SCENARIOS {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        groups.push(socket.local_addr()?.to_string());
        sockets.push(socket);
    }
    Ok(Network {
        groups,
        interfaces: Vec::new(),
        description: "unicast on 127.0.0.1, since the kernel allows no private network namespace",
    })
}

/// Sends until every receiver has ended, and returns how each fared, in the scenarios' order.
async fn deliver(
    options: SendOptions,
    scratch: &Path,
    stop: CancellationToken,
) -> Result<Vec<Reception>, Fatal> {
    let mut receivers = Vec::new();
    for (index, scenario) in SCENARIOS.iter().enumerate() {
        let receiver_options = ReceiveOptions {
            out: scratch.join(index.to_string()),
            group: vec![options.group[index].clone()],
            interface: options.interface.clone(),
            once: true,
            timeout: Some(TimeLimit(RECEIVER_TIMEOUT)),
            ..Default::default()
        };
        let mut receiver = receiver_options.builder().map_err(Fatal::failed)?.build()?;
        internals::simulate_loss(&mut receiver, scenario.loss);
        receivers.push(tokio::spawn(receive(receiver, scenario.delay, stop.clone())));
    }

    tokio::time::sleep(SENDER_DELAY).await;
    let sender = options.builder().build()?.start_with(|event| {
        if matches!(event, SendEvent::Failed { .. } | SendEvent::Warning { .. }) {
            send_events::log(event, false);
        }
    })?;

    let mut results = Vec::new();
    for receiver in receivers {
        results.push(receiver.await.map_err(Fatal::failed)?);
    }
    sender.stop_handle().stop();
    // What the receivers have delivered is the demo's result, however the runs have ended.
    let _ = sender.wait().await?;
    results.into_iter().map(|result| result.map_err(Fatal::from)).collect()
}

async fn receive(
    config: ReceiveConfig,
    delay: Duration,
    stop: CancellationToken,
) -> Result<Reception, rqcast::Error> {
    stop.run_until_cancelled(tokio::time::sleep(delay)).await;
    let start = Instant::now();
    let delivered = Arc::new(OnceLock::new());
    let receiver = config.start_with({
        let delivered = delivered.clone();
        move |event| match event {
            ReceiveEvent::Delivered { sha256, .. } => drop(delivered.set(hex(sha256))),
            ReceiveEvent::Failed { .. } | ReceiveEvent::Warning { .. } => {
                receive_events::log(event)
            }
            _ => {}
        }
    })?;
    let handle = receiver.handle();
    let _ = until_stopped(receiver.wait(), &stop, || handle.stop()).await?;
    let counters = handle.status().counters;
    let digest = delivered.get().cloned();
    Ok(Reception { counters, time: start.elapsed(), digest })
}

fn print_results(receptions: &[Reception], expected: &str) {
    print_row("receiver", "heard", "lost", "time", "SHA-256 of what it delivered");
    for (scenario, reception) in SCENARIOS.iter().zip(receptions) {
        let counters = &reception.counters;
        let symbols_sent = (counters.lost + counters.symbols).max(1);
        let lost = format!("{:.1}%", 100.0 * counters.lost as f64 / symbols_sent as f64);
        let verdict = match &reception.digest {
            Some(digest) if digest == expected => format!("{digest} verified"),
            Some(digest) => format!("{digest} DIFFERS"),
            None => "nothing".into(),
        };
        let heard = counters.packets.to_string();
        print_row(scenario.name, &heard, &lost, &text::duration(reception.time), &verdict);
    }
}

fn print_row(name: &str, heard: &str, lost: &str, time: &str, verdict: &str) {
    output::print(format!("{name:<10}{heard:>8}{lost:>8}{time:>8}  {verdict}\n"));
}
