//! `send --stream`, into pipes and into a directory.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use crate::lan::Lan;
use crate::networks::on;
use crate::support::*;

/// Starts a receiver that writes to its standard output.
fn pipe_on(place: &Place, lan: &Lan, host: usize, flags: &str) -> Process {
    on(place, lan, host, &format!("recv --to - {flags}"))
}

/// Starts a sender on host 1, and returns it with its input.
fn stream_from_fifo(place: &Place, lan: &Lan, flags: &str) -> (Process, File) {
    place.sh("mkfifo input");
    let sender = on(place, lan, 1, &format!("send --stream {flags} input"));
    (sender, File::options().write(true).open(place.path("input")).unwrap())
}

#[test]
fn a_stream_keeps_pace_with_its_receivers_through_loss() {
    send_signed_and_sealed_to_pipes_and_a_directory("--rate auto --expect 3");
}

#[test]
fn a_stream_with_no_way_back_arrives_through_loss() {
    send_signed_and_sealed_to_pipes_and_a_directory("--rate 10M --repair 40%");
}

fn send_signed_and_sealed_to_pipes_and_a_directory(pace: &str) {
    if !has(&["nft", "ethtool"]) {
        return;
    }

    isolated(|place| {
        let lan = Lan::new(4);
        lan.set_loss(2, 10);
        lan.set_loss(4, 5);
        let content = place.file("image", 3_000_001);
        place.run("keygen release", 0);
        place.run("keygen --secret lab", 0);
        let keys = "--trust release.pub --secret lab.secret";
        let pipes = [2, 3].map(|host| pipe_on(place, &lan, host, keys));
        let directory = on(place, &lan, 4, &format!("recv --out out --once {keys}"));

        let flags =
            format!("--stream {pace} --memory 1M --sign-key release.key --secret lab.secret");
        on(place, &lan, 1, &format!("send {flags} image")).exits(0);
        for pipe in pipes {
            assert!(pipe.exits(0).stdout_bytes() == content, "{pace}");
        }
        directory.exits(0);
        assert!(place.holds("out/image", &content));
    });
}

#[test]
fn each_line_comes_out_while_the_stream_is_open_and_a_cut_is_no_end() {
    isolated(|place| {
        let lan = Lan::new(2);
        let receiver = pipe_on(place, &lan, 2, "");
        let (sender, mut input) = stream_from_fifo(place, &lan, "");
        for line in ["one\n", "two\n"] {
            input.write_all(line.as_bytes()).unwrap();
            wait_until("the line", || receiver.stdout().ends_with(line));
        }
        sender.stop(3);
        assert_eq!(receiver.exits(3).logged("breaks off at byte 8").stdout(), "one\ntwo\n");
    });
}

#[test]
fn a_receiver_says_so_when_the_sender_of_an_idle_stream_dies() {
    isolated(|place| {
        let lan = Lan::new(2);
        let receiver = pipe_on(place, &lan, 2, "");
        let (sender, mut input) = stream_from_fifo(place, &lan, "");
        input.write_all(b"line\n").unwrap();
        wait_until("the line", || receiver.stdout() == "line\n");
        drop(sender);
        receiver.await_log("has fallen silent");
    });
}

#[test]
fn a_latecomer_fails_unless_it_takes_the_stream_from_now() {
    isolated(|place| {
        let lan = Lan::new(4);
        let punctual = pipe_on(place, &lan, 2, "");
        let (sender, mut input) = stream_from_fifo(place, &lan, "");
        let mut feed_until = |what: &str, condition: &mut dyn FnMut() -> bool| {
            wait_until(what, || {
                input.write_all(b"line\n").unwrap();
                condition()
            });
        };
        feed_until("a first line", &mut || !punctual.stdout().is_empty());
        let mut late = pipe_on(place, &lan, 3, "");
        let joining = pipe_on(place, &lan, 4, "--from-now");
        feed_until("the latecomers", &mut || !late.is_running() && !joining.stdout().is_empty());
        drop(input);
        sender.exits(0);
        assert_eq!(late.exits(3).logged("--from-now").stdout(), "");
        let all = punctual.exits(0).stdout();
        let tail = joining.exits(3).logged("bytes 0 to").stdout();
        assert!(all.ends_with(&tail) && tail.len() < all.len());
    });
}

#[test]
fn the_sender_waits_for_a_stalled_reader_and_drops_one_that_never_reads() {
    isolated(|place| {
        let lan = Lan::new(3);
        let content = place.file("image", 4_000_000);
        place.sh("mkfifo slow dead");
        let slow = on(place, &lan, 2, "recv --to slow");
        let _dead = on(place, &lan, 3, "recv --to dead");
        let sender =
            on(place, &lan, 1, "send --stream --expect 2 --memory 1M --drop-after 8s --json image");
        wait_until("a report of the stall", || {
            sender.events("receivers").iter().any(|event| event["count"] == 2)
        });
        let mut reader = std::process::Command::new("cat");
        let reader = reader.arg(place.path("slow")).stdout(Stdio::piped()).output().unwrap();
        assert!(reader.stdout == content);
        slow.exits(0);
        let sender = sender.exits(3);
        let addresses = |kind| {
            sender.events(kind).iter().map(|event| event["address"].clone()).collect::<Vec<_>>()
        };
        assert_eq!([addresses("dropped"), addresses("confirmed")], [["10.9.0.3"], ["10.9.0.2"]]);
    });
}

#[test]
fn with_wait_the_stream_starts_for_those_that_are_there() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("image", 100_000);
        let receiver = pipe_on(place, &lan, 2, "");
        on(place, &lan, 1, "send --stream --expect 2 --wait 3s image").exits(3).logged("1 of 2");
        assert!(receiver.exits(0).stdout_bytes() == content);
    });
}

#[test]
fn a_pipe_lets_files_pass_and_names_the_flag_that_their_sender_lacks() {
    isolated(|place| {
        let lan = Lan::new(2);
        place.file("other", 100_000);
        let content = place.file("image", 100_001);
        let _sender = on(place, &lan, 1, "send --rate 1M other");
        let receiver = pipe_on(place, &lan, 2, "");
        receiver.await_log("--stream");
        on(place, &lan, 1, "send --stream image").exits(0);
        assert!(receiver.exits(0).stdout_bytes() == content);
    });
}

#[test]
fn standard_output_gets_only_the_stream_under_any_of_its_names() {
    isolated(|place| {
        let content = place.file("image", 100_000);
        let receivers = ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"]
            .map(|name| place.listen(&format!("--json --to {name}")));
        place.run("send --stream image", 0);
        for receiver in receivers {
            assert!(receiver.exits(0).stdout_bytes() == content);
        }
    });
}

#[test]
fn a_receiver_that_has_refused_its_stream_exits() {
    isolated(|place| {
        place.file("image", 3_000_000);
        let receiver = place.listen("--to - --max-size 1M");
        let _sender = place.start("send --stream --rate 5M image");
        receiver.exits(1).logged("--max-size");
    });
}

#[test]
fn when_a_sender_is_killed_and_starts_anew_only_from_now_goes_on() {
    isolated(|place| {
        let [strict, lenient] =
            ["", "--from-now"].map(|flag| place.listen(&format!("--to - {flag}")));
        let mut first = place.start("send --stream --name log -");
        writeln!(first.child.stdin.as_ref().unwrap(), "one").unwrap();
        wait_until("the line", || strict.stdout() == "one\n" && lenient.stdout() == "one\n");
        first.child.kill().unwrap();
        let second = place.start("send --stream --name log -");
        assert_eq!(strict.exits(3).stdout(), "one\n");
        writeln!(second.child.stdin.as_ref().unwrap(), "two").unwrap();
        wait_until("the next stream", || lenient.stdout() == "one\ntwo\n");
    });
}

#[test]
fn from_now_takes_every_short_stream_of_a_sender_that_is_killed_again_and_again() {
    isolated(|place| {
        let receiver = place.listen("--to - --from-now");
        for line in ["one\n", "two\n", "three\n"] {
            let witness = place.listen("--to -");
            // Dropping the sender kills it.
            let sender = place.start("send --stream --name log -");
            sender.child.stdin.as_ref().unwrap().write_all(line.as_bytes()).unwrap();
            wait_until(line, || witness.stdout() == line);
        }
        place.sh("echo four | $RQCAST send --stream --name log -");
        let receiver = receiver.exits(3);
        assert_eq!(receiver.stdout(), "one\ntwo\nthree\nfour\n");
        assert_eq!(receiver.log().matches("breaks off").count(), 3);
    });
}

#[test]
fn a_busy_one_way_stream_outlasts_an_outage_anywhere_even_at_its_end() {
    isolated(|place| {
        let content = place.file("image", 2_100_000);
        // At this rate, 0.15 s is 124 packets. The stream has about 1,900.
        let outages = [200..324, 1650..1774];
        let mut count = 0;
        let _relay = Relay::start(move |_| {
            count += 1;
            !outages.iter().any(|outage| outage.contains(&count))
        });
        let receiver = place.listen("--to -");
        place.run(&format!("send --stream --rate 10M {VIA_RELAY} image"), 0);
        assert!(receiver.exits(0).stdout_bytes() == content);
    });
}

#[test]
fn a_trickle_of_lines_costs_little() {
    isolated(|place| {
        let receiver = place.listen("--to -");
        let lines = "for n in $(seq 60); do echo line $n; sleep 0.1; done";
        let events = place.sh(&format!("{lines} | $RQCAST send --json --stream --name log -"));
        let finished: serde_json::Value =
            serde_json::from_str(events.lines().find(|line| line.contains("finished")).unwrap())
                .unwrap();
        let [bytes, seconds] = ["bytes", "seconds"].map(|key| finished[key].as_f64().unwrap());
        assert!(8.0 * bytes / seconds < 350_000.0, "{finished}");
        assert_eq!(receiver.exits(0).stdout().lines().count(), 60);
    });
}
