//! Keys in an agent, behind a passphrase and in credentials, and their rotation.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::service::{configure, reload, start_daemon};
use crate::support::{PROGRAM, Place, Process, has, isolated, wait_until};

fn start_agent(place: &Place) -> Process {
    let agent = place.spawn(Command::new("ssh-agent"), "-D -a agent.sock");
    wait_until("the agent", || place.path("agent.sock").exists());
    place.sh("SSH_AUTH_SOCK=agent.sock ssh-add plain");
    agent
}

/// Runs the program with the agent's socket, and with no terminal.
fn with_agent(place: &Place, arguments: &str) -> Process {
    let mut command = Command::new("setsid");
    command.arg(PROGRAM).env("SSH_AUTH_SOCK", place.path("agent.sock"));
    place.spawn(command, arguments)
}

#[test]
fn an_agent_signs_for_a_key_with_a_passphrase() {
    if !has(&["ssh-agent", "script"]) {
        return;
    }
    isolated(|place| {
        place.sh("ssh-keygen -q -t ed25519 -N '' -f plain; cp plain locked; ssh-keygen -q -p -a 1 -N sesame -f locked
                  cp plain.pub only.pub");
        let fingerprint = place.sh("ssh-keygen -l -f plain.pub | cut -d ' ' -f 2");
        let first = place.file("box/first", 100_000);
        with_agent(place, "send --sign-key locked box")
            .exits(2)
            .logged("ssh-add")
            .logged("terminal");
        place.sh("echo sesame | script -qec \"$RQCAST send --sign-key locked --repair 0% --pcap typed.pcap box\" /dev/null");
        place.run("recv --trust plain.pub --pcap typed.pcap --out typed", 0);

        let agent = start_agent(place);
        with_agent(place, "send --sign-key locked --repair 0% --pcap agent.pcap box").exits(0);
        place.run("recv --trust plain.pub --pcap agent.pcap --out captured", 0);
        let receiver = place.listen(
            "--json --trust plain.pub --out out --exec 'sh -c \"echo $RQCAST_SIGNER >signer\"'",
        );
        let sender = with_agent(place, "send --sign-key only.pub --watch box");
        place.await_file("out/first", &first);
        place.await_file("signer", &fingerprint);
        receiver.await_log(fingerprint.trim());
        wait_until("the event", || {
            receiver.events("delivered").iter().any(|event| event["signer"] == fingerprint.trim())
        });

        // What is signed already goes on being sent while the agent hangs.
        agent.signal(Signal::SIGSTOP);
        let second = place.file("box/second", 100_000);
        sender.await_log("sending second");
        let _late = place.listen("--trust plain.pub --out late");
        place.await_file("late/first", &first);
        drop(agent);
        sender.await_log("ssh-agent at");
        place.sh("rm -f agent.sock");
        let _agent = start_agent(place);
        place.await_file("out/second", &second);
    });
}

#[test]
fn a_key_and_a_secret_are_rotated_with_no_delivery_missed() {
    isolated(|place| {
        place.sh("mkdir box; for age in old new; do $RQCAST keygen $age; $RQCAST keygen --secret $age; done");
        let sending = |age| {
            format!(
                "[[send]]\nwatch = 'box'\nexpect = 1\ndelete-sent = true\nsign-key = '{age}.key'\nsecret = '{age}.secret'"
            )
        };
        let receiving = |ages: &[&str]| {
            let list =
                |extension| ages.iter().map(|age| format!("{age}.{extension}")).collect::<Vec<_>>();
            format!(
                "[[recv]]\nout = 'out'\njson = true\ntrust = {:?}\nsecret = {:?}",
                list("pub"),
                list("secret")
            )
        };
        let receiver = start_daemon(place, "rx", &receiving(&["old"]));
        let sender = start_daemon(place, "tx", &sending("old"));
        let steps = [
            ("rx", receiving(&["old", "new"])),
            ("tx", sending("new")),
            ("rx", receiving(&["new"])),
        ];
        for (number, (side, tables)) in steps.into_iter().enumerate() {
            let content = place.file(&format!("box/{number}"), 4_000_000);
            sender.await_log(&format!("sending {number}"));
            configure(place, side, &tables);
            reload(if side == "rx" { &receiver } else { &sender });
            sender.await_log(&format!("{number} is sent"));
            assert!(place.holds(format!("out/{number}"), content));
        }
        assert_eq!(receiver.events("sender").len(), 1);
    });
}

#[test]
fn what_a_revoked_key_signed_holds_back_nothing() {
    revoke_a_key_that_has_replaced_a_file(|place, receiver| {
        receiver.stop(0);
        let receiver = start_daemon(place, "rx", TRUSTING_BOTH);
        receiver.await_log("older than");
        receiver
    });
}

#[test]
fn a_file_that_a_revoked_key_has_replaced_comes_back_with_no_restart() {
    revoke_a_key_that_has_replaced_a_file(|_, receiver| receiver);
}

const TRUSTING_BOTH: &str = "[[recv]]\nout = 'out'\ntrust = 'trusted'";

/// `before_revoking` is given the receiver once it has the forged file, and returns the one to reload.
fn revoke_a_key_that_has_replaced_a_file(before_revoking: impl FnOnce(&Place, Process) -> Process) {
    isolated(|place| {
        place.sh("$RQCAST keygen good; $RQCAST keygen stolen; cat good.pub stolen.pub >trusted");
        let honest = place.file("honest/app", 1000);
        let _sender = place.start("send --sign-key good.key honest/app");
        let receiver = start_daemon(place, "rx", TRUSTING_BOTH);
        place.await_file("out/app", &honest);
        let forged = place.file("forged/app", 1000);
        place.run("send --sign-key stolen.key --expect 1 forged/app", 0);
        let receiver = before_revoking(place, receiver);
        assert!(place.holds("out/app", forged));
        place.sh("cp good.pub trusted");
        reload(&receiver);
        place.await_file("out/app", &honest);
    });
}

#[test]
fn a_bare_name_finds_a_credential() {
    let place = Place::new();
    place.sh("mkdir credentials; $RQCAST keygen credentials/lab; $RQCAST keygen --secret credentials/lab");
    configure(&place, "tx", "[[send]]\nwatch = '.'\nsign-key = 'lab.key'\nsecret = 'lab.secret'");
    place.run("daemon --check --config tx.toml", 2).logged("lab.key");
    place.sh("CREDENTIALS_DIRECTORY=$PWD/credentials $RQCAST daemon --check --config tx.toml");
}
