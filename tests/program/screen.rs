//! What the user is shown.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::*;

/// Starts the program with a shell's redirection, such as `>pipe`.
fn start_redirected(place: &Place, arguments: &str, redirection: &str) -> Process {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec \"$0\" \"$@\" {redirection}"), PROGRAM]);
    place.spawn(command, arguments)
}

/// Starts the program on a terminal of 120 columns. Its standard output is all that is shown there.
fn start_on_terminal(place: &Place, arguments: &str) -> Process {
    assert!(crate::lan::is_inside());
    let line = format!("stty cols 120 rows 40; exec \"$RQCAST\" {arguments}");
    let mut command = Command::new("script");
    command.args(["-qfec", &line, "/dev/null"]);
    command.env("RQCAST", PROGRAM).env("TERM", "xterm").env("SHELL", "/bin/sh");
    place.spawn(command, "")
}

/// A FIFO named `pipe` that is full, so that a write to it blocks until the test reads.
struct FullPipe {
    file: File,
    text: String,
}

impl FullPipe {
    fn new(place: &Place) -> Self {
        place.sh("mkfifo pipe");
        let mut options = File::options();
        options.read(true).write(true).custom_flags(nix::libc::O_NONBLOCK);
        let mut file = options.open(place.path("pipe")).unwrap();
        while file.write(&[b'\n'; 4096]).is_ok() {}
        Self { file, text: String::new() }
    }

    fn read_until(&mut self, wanted: &str) {
        wait_until(wanted, || {
            let mut bytes = Vec::new();
            assert_eq!(
                self.file.read_to_end(&mut bytes).unwrap_err().kind(),
                ErrorKind::WouldBlock
            );
            self.text += &String::from_utf8_lossy(&bytes);
            self.text.contains(wanted)
        });
    }
}

/// Sends one file until the receiver that delivers into `out` has it.
fn deliver(place: &Place, name: &str) {
    let content = place.file(name, 10_000);
    let _sender = place.start(&format!("send --rate 5M {name}"));
    place.await_file(&format!("out/{name}"), content);
}

#[test]
fn unread_results_stop_no_reception_and_none_is_lost() {
    isolated(|place| {
        let mut pipe = FullPipe::new(place);
        let receiver = start_redirected(place, "recv --out out", ">pipe");
        deliver(place, "first");
        receiver.await_log("standard output has not been read");
        deliver(place, "second");
        pipe.read_until("  out/first\n");
        pipe.read_until("  out/second\n");
        receiver.stop(0);
    });
}

#[test]
fn an_unread_log_stops_neither_reception_nor_a_signal() {
    isolated(|place| {
        let _pipe = FullPipe::new(place);
        let receiver = start_redirected(place, "recv --json --out out", "2>pipe");
        deliver(place, "a");
        let tells_of_stall = |event: &serde_json::Value| {
            event["message"].as_str().unwrap().contains("standard error has not been read")
        };
        wait_until("the warning", || receiver.events("warning").iter().any(tells_of_stall));
        receiver.stop(0);
    });
}

#[test]
fn a_daemon_whose_events_are_not_read_reloads_and_stops() {
    isolated(|place| {
        let _pipe = FullPipe::new(place);
        let config = "status-socket = 'status'\n[[recv]]\nout = 'out'\njson = true\n";
        place.write("c.toml", config);
        let daemon = start_redirected(place, "daemon --config c.toml", ">pipe");
        deliver(place, "first");
        place.write("c.toml", format!("{config}silent = true"));
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("reloaded");
        deliver(place, "second");
        daemon.stop(3).logged("leaving without the last results");
    });
}

#[test]
fn a_command_that_has_ended_waits_for_its_reader() {
    let place = Place::new();
    place.write("a", "a");
    let mut pipe = FullPipe::new(&place);
    let sender = start_redirected(&place, "send --json --pcap x --repair 0% a", ">pipe");
    sender.await_log("standard output has not been read");
    pipe.read_until("\"finished\"");
    sender.exits(0);
}

#[test]
fn results_that_cannot_be_written_are_a_failure() {
    let place = Place::new();
    place.write("a", "a");
    for arguments in
        ["send --json --pcap x --repair 0% a", "recv --pcap x --out out", "keygen k", "--version"]
    {
        let process = start_redirected(&place, arguments, ">/dev/full").exits(1);
        process.logged("cannot write to standard output: No space left");
    }
}

#[test]
fn a_single_reception_ends_with_a_summary() {
    isolated(|place| {
        place.file("tree/a", 2_000_000);
        place.file("tree/b", 1000);
        let _relay = Relay::losing(20);
        let receiver = place.listen("--once --out out");
        let _sender = place.start(&format!("send {VIA_RELAY} --rate 20M tree"));
        let log = receiver.exits(0).log();
        let summary = log.lines().last().unwrap();
        assert!(summary.starts_with("received 2 files (2.0 MB) in "), "{log}");
        let (_, loss) = summary.strip_suffix("% loss").unwrap().rsplit_once(' ').unwrap();
        assert!(loss.parse::<f64>().unwrap() > 10.0, "{log}");
    });
}

#[test]
fn an_interrupted_reception_says_that_it_will_resume() {
    isolated(|place| {
        place.file("a", 3_000_000);
        let receiver = place.listen("--once --out out");
        let mut packets = place.packets("--repair 0% a");
        packets.truncate(50);
        let injector = injector();
        for packet in packets {
            injector.send(&packet).unwrap();
        }
        receiver.await_log("% of 3.0 MB");
        receiver.stop(3).logged("received 0 files").logged("the same command will resume");
    });
}

#[test]
fn a_tree_has_one_bar_under_its_whole_name() {
    if !has(&["script"]) {
        return;
    }
    isolated(|place| {
        let tree = "a-tree-with-a-name-that-is-forty-columns";
        place.file(&format!("{tree}/large"), 8_000_000);
        for number in 0..30 {
            place.file(&format!("{tree}/small-{number}"), 20_000);
        }
        let receiver = start_on_terminal(place, "recv --out out");
        let sender = start_on_terminal(place, &format!("send --rate 1M {tree}"));
        for process in [receiver, sender] {
            let has_bar = |line: &str| line.contains(&format!("{tree}/ ")) && line.contains('░');
            wait_until("the bar", || process.stdout().split(['\r', '\n']).any(has_bar));
            let screen = process.stdout();
            assert!(!screen.contains(".tar.gz"), "{screen}");
        }
    });
}

#[test]
fn a_terminal_counts_the_hosts_that_have_confirmed_and_lists_each_once() {
    if !has(&["script"]) {
        return;
    }
    isolated(|place| {
        place.file("a", 1000);
        let sender = start_on_terminal(place, "send --rate 1M --expect 2 a");
        let _first = place.listen("--out first");
        wait_until("the count", || sender.stdout().contains("1 of 2 confirmed"));
        let screen = sender.stdout();
        assert_eq!(screen.matches("has everything").count(), 1, "{screen}");
        assert!(screen.contains("(this host)  has everything (1 of 2)"), "{screen}");
    });
}
