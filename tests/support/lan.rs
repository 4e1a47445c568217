//! Private network namespaces, and a LAN of them. No packet can leave, and nothing outlives them.

use std::io::Write;
use std::process::Command;

const INSIDE: &str = "RQCAST_TEST_NAMESPACE";

pub(crate) fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// This program again, in new user, network and mount namespaces; nothing if the kernel or the
/// tools for that are lacking.
pub(crate) fn respawn() -> Option<Command> {
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "--mount"]).env("PATH", path());
        command
    };
    let works = unshare()
        .args(["ip", "link", "set", "lo", "up"])
        .output()
        .is_ok_and(|probe| probe.status.success());
    let mut command = unshare();
    command.arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    works.then_some(command)
}

/// Ordinary users often lack the `sbin` directories.
fn path() -> String {
    format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default())
}

pub(crate) fn is_installed(tool: &str) -> bool {
    std::env::split_paths(&path()).any(|directory| directory.join(tool).exists())
}

/// Says so past the test harness's capture. In CI nothing may be skipped.
pub(crate) fn skip(why: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} cannot run: {why}");
    skip_for_privilege(why);
}

/// Says so also in CI, which cannot install loop devices or make itself root.
pub(crate) fn skip_for_privilege(why: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {why}\n").as_bytes()).unwrap();
}

/// Changes the network, which is only ever done inside.
pub(crate) fn sh(script: &str) -> String {
    assert!(is_inside());
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A switch with hosts 1, 2, …, each with one `eth0` at 10.9.0.N and fd09::N.
pub(crate) struct Lan;

impl Lan {
    pub(crate) fn new(hosts: usize) -> Self {
        sh(
            "mount -t tmpfs none /run; ip link add switch mtu 9000 type bridge mcast_snooping 0; ip link set switch up",
        );
        for host in 1..=hosts {
            sh(&format!("ip netns add h{host}; ip -n h{host} link set lo up"));
            Self.plug(host);
        }
        Self
    }

    pub(crate) fn plug(&self, host: usize) {
        sh(&format!(
            "ip link add port{host} mtu 9000 type veth peer name eth0 mtu 1500 netns h{host}
             ip link set port{host} master switch up
             ip -n h{host} address add 10.9.0.{host}/24 broadcast + dev eth0
             ip -n h{host} address add fd09::{host}/64 dev eth0 nodad
             ip -n h{host} link set eth0 up"
        ));
    }

    pub(crate) fn command(&self, host: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("h{host}")]).arg(program);
        command
    }

    /// Drops this share of the UDP frames on their way to the host. It needs `nft` and `ethtool`.
    pub(crate) fn set_loss(&self, host: usize, percent: u32) {
        if sh("nft list tables").is_empty() {
            // A burst must be cut into frames before the switch, or one drop would take it all.
            sh("nft add table bridge lan
                for host in $(ls /run/netns); do
                    ip netns exec $host ethtool -K eth0 tx-udp-segmentation off gro on
                    ethtool -K port${host#h} tso off
                done");
        }
        let pick = if percent < 100 {
            format!("numgen random mod 100 lt {percent}")
        } else {
            String::new()
        };
        sh(&format!(
            "nft 'add chain bridge lan to{host} {{ type filter hook forward priority 0; }}; flush chain bridge lan to{host};
                  add rule bridge lan to{host} oifname port{host} meta l4proto udp {pick} drop'"
        ));
    }
}
