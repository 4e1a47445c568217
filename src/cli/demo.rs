//! `rqcast demo`: a sender and three receivers on real sockets, none of which leaves the machine.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use tokio_util::sync::CancellationToken;

use super::runtime::block_on;
use super::{Exit, Fatal, console};
use crate::base::digest::{Digest, Hasher};
use crate::base::lock;
use crate::base::text::{self, Printable};
use crate::base::units::{Rate, Span};
use crate::fec::Kernel;
use crate::net::Group;
use crate::{recv, send};

/// Set in the child that tries whether a namespace works. One that only half works cannot be left.
const PROBE: &str = "RQCAST_DEMO_PROBE";
/// The rate is chosen so that the file takes about this long.
const TIME: Duration = Duration::from_secs(2);

/// A name, the share of packets that is dropped before it, and how late it starts.
const RECEIVERS: [(&str, f64, Duration); 3] = [
    ("clean", 0.0, Duration::ZERO),
    ("30% loss", 0.3, Duration::ZERO),
    ("1 s late", 0.0, Duration::from_secs(1)),
];

#[derive(clap::Args)]
pub(super) struct Options {
    /// The file to send [default: this program]
    path: Option<PathBuf>,
}

pub(super) fn run(options: &Options) -> Result<Exit, Fatal> {
    if std::env::var_os(PROBE).is_some() {
        return Ok(if enter_namespace().is_ok() { Exit::Done } else { Exit::Failed });
    }
    let program = std::env::current_exe().map_err(Fatal::failed)?;
    let path = options.path.clone().unwrap_or(program.clone());
    let unreadable = |error| Fatal::from(send::Error::Path(path.clone(), error));
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(Fatal(
            Exit::Usage,
            format!(
                "{} is not a regular file; the demo sends one of those",
                Printable::path(&path)
            ),
        ));
    }
    let mut hasher = Hasher::new(false);
    let size =
        File::open(&path).and_then(|file| hasher.copy(file, io::sink())).map_err(unreadable)?;
    let scratch =
        tempfile::Builder::new().prefix("rqcast-demo-").tempdir().map_err(Fatal::failed)?;

    let is_isolated = Command::new(program)
        .arg("demo")
        .env(PROBE, "1")
        .output()
        .is_ok_and(|probe| probe.status.success());
    let (groups, network) = if is_isolated {
        enter_namespace()
            .map_err(|error| Fatal::failed(format!("cannot make a network namespace: {error}")))?;
        (
            Group::or_default(&[]).repeat(RECEIVERS.len()),
            "multicast to 239.1.1.1, in a private network namespace",
        )
    } else {
        let sockets: io::Result<Vec<_>> =
            RECEIVERS.iter().map(|_| UdpSocket::bind("127.0.0.1:0")).collect();
        let groups: io::Result<_> = sockets
            .and_then(|all| all.iter().map(|socket| socket.local_addr().map(Group)).collect());
        (
            groups.map_err(Fatal::failed)?,
            "unicast on 127.0.0.1, since the kernel allows no private network namespace",
        )
    };
    let rate = Rate::Bits(((size * 8) / TIME.as_secs()).clamp(1_000_000, 400_000_000));
    console::print(format!(
        "file     {} ({})\nSHA-256  {}\nnetwork  {network}\nsending  RaptorQ at {rate}, on the {} kernel\n\n",
        Printable::path(&path),
        text::size(size),
        hasher.sha256(),
        Kernel::best().name(),
    ));
    let interface = if is_isolated { vec!["lo".into()] } else { Vec::new() };
    let sender =
        send::Options { paths: vec![path], group: groups, interface, rate, ..Default::default() };
    block_on(2, |stop| deliver(sender, scratch.path(), hasher.sha256(), stop))
}

fn enter_namespace() -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNET).is_err() {
        let (user, group) = (nix::unistd::geteuid(), nix::unistd::getegid());
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    crate::net::linux::raise_loopback()
}

async fn deliver(
    sender: send::Options,
    scratch: &Path,
    expected: Digest,
    stop: CancellationToken,
) -> Result<Exit, Fatal> {
    let mut receivers = tokio::task::JoinSet::new();
    for (index, (&group, (_, loss, delay))) in sender.group.iter().zip(RECEIVERS).enumerate() {
        let (out, interface, stop) =
            (scratch.join(index.to_string()), sender.interface.clone(), stop.clone());
        let timeout = Some(Span(Duration::from_secs(10)));
        let options = recv::Options {
            out,
            group: vec![group],
            interface,
            once: true,
            timeout,
            ..Default::default()
        };
        let mut job = recv::Receiver::new(options)?;
        job.simulated_loss = loss;
        receivers.spawn(async move { (index, receive(job, delay, stop).await) });
    }
    tokio::time::sleep(Duration::from_millis(100)).await; // So that the others are not late too.
    let (job, done) = (send::Sender::new(sender, false)?, stop.child_token());
    let observer = |event: &send::Event| {
        if matches!(event, send::Event::Failed { .. } | send::Event::Warning { .. }) {
            event.log();
        }
    };
    let sending = tokio::spawn(job.run(Arc::new(observer), Arc::default(), done.clone()));
    let results: BTreeMap<usize, _> = receivers.join_all().await.into_iter().collect();
    done.cancel();
    sending.await.map_err(Fatal::failed)??;

    console::print(format!(
        "{:<10}{:>8}{:>8}{:>8}  SHA-256 of what it delivered\n",
        "receiver", "heard", "lost", "time"
    ));
    let mut exit = Exit::Done;
    for (result, (name, ..)) in results.into_values().zip(RECEIVERS) {
        let (counters, time, digest) = result?;
        let lost = format!(
            "{:.1}%",
            100.0 * counters.lost as f64 / (counters.lost + counters.symbols).max(1) as f64
        );
        let verdict = match digest {
            Some(digest) if digest == expected => format!("{digest} verified"),
            Some(digest) => format!("{digest} DIFFERS"),
            None => "nothing".into(),
        };
        exit = if digest == Some(expected) { exit } else { Exit::Incomplete };
        console::print(format!(
            "{name:<10}{:>8}{lost:>8}{:>8}  {verdict}\n",
            counters.packets,
            text::span(time)
        ));
    }
    Ok(exit)
}

/// What it counted, how long it listened, and the digest of what it delivered.
async fn receive(
    job: recv::Receiver,
    delay: Duration,
    stop: CancellationToken,
) -> Result<(recv::Counters, Duration, Option<Digest>), recv::Error> {
    stop.run_until_cancelled(tokio::time::sleep(delay)).await;
    let (delivered, status, start) =
        (Arc::new(Mutex::new(None)), Arc::<Mutex<recv::Status>>::default(), Instant::now());
    let seen = delivered.clone();
    let observer = move |event: &recv::Event| match event {
        recv::Event::Delivered { sha256, .. } => *lock(&seen) = Some(*sha256),
        recv::Event::Failed { .. } | recv::Event::Warning { .. } | recv::Event::Mismatch { .. } => {
            event.log()
        }
        _ => {}
    };
    job.run(Arc::new(observer), status.clone(), stop).await?;
    Ok((lock(&status).counters, start.elapsed(), *lock(&delivered)))
}
