//! The daemon: hot folders, reloads, and what it tells systemd and its operators.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

fn start(place: &Place, tables: &str) -> Process {
    place.write("c.toml", format!("status-socket = 'status'\n{tables}"));
    let daemon = place.start("daemon --config c.toml");
    wait_until("the status socket", || place.path("status").exists());
    daemon
}

fn status(place: &Place) -> Value {
    serde_json::from_str(&place.run("status --json --status-socket status", 0).stdout()).unwrap()
}

fn status_text(place: &Place) -> String {
    place.run("status --status-socket status", 0).stdout()
}

fn metrics() -> String {
    let mut client = std::net::TcpStream::connect("127.0.0.1:9464").unwrap();
    let mut reply = String::new();
    client.write_all(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    client.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn a_hot_folder_sends_what_is_there_what_comes_and_what_changes_and_stops_on_deletion() {
    isolated(|place| {
        let early = place.file("hot/early", 1000);
        place.file("hot/.hidden", 10);
        let daemon = start(place, "[[send]]\nwatch = 'hot'\nrate = '20M'\n[[recv]]\nout = 'out'");
        place.await_file("out/early", early);
        place.await_file("out/sub/dir/new", place.file("hot/sub/dir/new", 700_000));
        let moved = place.file("elsewhere", 5000);
        fs::rename(place.path("elsewhere"), place.path("hot/moved")).unwrap();
        place.await_file("out/moved", moved);
        place.await_file("out/early", place.file("hot/early", 2000));

        place.sh("rm -r hot/*");
        wait_until("silence", || status(place)["send"][0]["transfer_count"] == 0);
        assert_eq!(place.list("out"), ["early", "moved", "sub"]);
        place.sh("rm -r hot; mkdir hot");
        // The scan that finds the new folder may bring the first file. Only a new watch brings more.
        place.await_file("out/first", place.file("hot/first", 10));
        place.await_file("out/again", place.file("hot/again", 10));
        daemon.stop(0);
    });
}

#[test]
fn a_hot_folder_waits_for_a_writer_however_long_it_pauses() {
    isolated(|place| {
        place.write("hot/before", "half");
        let mut before = fs::File::options().append(true).open(place.path("hot/before")).unwrap();
        let _daemon = start(place, "[[send]]\nwatch = 'hot'\n[[recv]]\nout = 'out'");
        let mut after = fs::File::create(place.path("hot/after")).unwrap();
        after.write_all(b"half").unwrap();
        for name in ["one", "two", "three"] {
            place.await_file(&format!("out/{name}"), place.file(&format!("hot/{name}"), 10));
        }
        assert_eq!(place.list("out"), ["one", "three", "two"]);
        for file in [&mut before, &mut after] {
            file.write_all(b" and half").unwrap();
        }
        drop((before, after));
        place.await_file("out/before", "half and half");
        place.await_file("out/after", "half and half");
    });
}

#[test]
fn a_hot_folder_misses_nothing_when_events_are_lost() {
    isolated(|place| {
        place.write("hot/first", "");
        let daemon = start(place, "[[send]]\nwatch = 'hot'\n[[recv]]\nout = 'out'");
        place.await_file("out/first", "");
        let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        daemon.signal(Signal::SIGSTOP);
        for n in 0..queue / 2 {
            place.write(format!("hot/.noise{}", n % 2), "x");
        }
        let content = place.file("hot/sub/last", 100);
        daemon.signal(Signal::SIGCONT);
        place.await_file("out/sub/last", content);
    });
}

#[test]
fn a_reload_loses_no_transfer_and_a_bad_config_changes_nothing() {
    isolated(|place| {
        let content = place.file("a", 6_000_000);
        let tables = "[[send]]\npaths = 'a'\nrate = '12M'\n[[recv]]\nout = 'same'\n[[recv]]\nout = 'changed'\n";
        let daemon = start(place, tables);
        wait_until("progress", || {
            status(place)["recv"][1]["transfers"][0]["received"].as_u64() > Some(500_000)
        });

        place.write("c.toml", "[[recv]]\nuot = 'x'");
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("keeping the old config");
        daemon.logged("c.toml, line 2: unknown key `uot`");
        assert!(status(place)["reload_error"].as_str().unwrap().contains("unknown key `uot`"));
        assert!(status_text(place).contains("the last reload was rejected"));
        place.write(
            "c.toml",
            format!("status-socket = 'status'\n{tables}silent = true\n[[recv]]\nout = 'added'"),
        );
        daemon.signal(Signal::SIGHUP);
        for name in ["same/a", "changed/a", "added/a"] {
            place.await_file(name, &content);
        }
        let log = daemon.stop(0).log();
        assert_eq!(
            ["sending a", "resuming a", "receiving a"].map(|text| log.matches(text).count()),
            [1, 1, 3]
        );
    });
}

#[test]
fn status_and_metrics_show_the_same_figures() {
    isolated(|place| {
        let content = place.file("a", 3_000_000);
        let _relay = Relay::losing(10);
        let tables = "metrics = '127.0.0.1:9464'\n[[send]]\npaths = ['a']\ngroup = '239.9.9.9:5000'\n[[recv]]\nout = 'o\"ut'";
        let _daemon = start(place, tables);
        place.await_file("o\"ut/a", content);
        wait_until("the figures", || status(place)["recv"][0]["delivered"] == 1);
        let figures = &status(place)["recv"][0];
        let [lost, symbols] = ["lost", "symbols"].map(|key| figures[key].as_f64().unwrap());
        assert!(lost / (lost + symbols) > 0.07, "{figures}");

        let _idler = std::net::TcpStream::connect("127.0.0.1:9464").unwrap();
        let reply = metrics();
        let labels = format!(
            "{{table=\"1\",path=\"{}/o\\\"ut\"}}",
            place.path("").canonicalize().unwrap().display()
        );
        for name in ["lost", "symbols", "local_drops", "delivered_bytes"] {
            assert!(
                reply.contains(&format!("\nrqcast_recv_{name}_total{labels} {}\n", figures[name])),
                "{name}: {reply}"
            );
        }
        let text = status_text(place);
        assert!(text.contains("1 file delivered (3.0 MB)") && text.contains("sending a"), "{text}");
    });
}

#[test]
fn status_and_metrics_say_how_long_ago_each_sender_was_heard() {
    isolated(|place| {
        place.sh("mkdir empty");
        let _daemon = start(place, "metrics = '127.0.0.1:9464'\n[[recv]]\nout = 'out'");
        let last_heard = || status(place)["recv"][0]["last_heard"].clone();
        assert_eq!(last_heard(), serde_json::json!([]));
        let sender = place.start("send --watch empty");
        wait_until("a heartbeat", || last_heard()[0]["address"] == "127.0.0.1");

        sender.signal(Signal::SIGSTOP);
        wait_until("silence", || last_heard()[0]["seconds"].as_u64() >= Some(5));
        let metrics = metrics();
        let sample = metrics
            .lines()
            .find(|line| line.starts_with("rqcast_recv_sender_silence_seconds{"))
            .expect(&metrics);
        let (labels, seconds) = sample.rsplit_once(' ').unwrap();
        assert!(labels.contains("address=\"127.0.0.1\""), "{sample}");
        assert!(seconds.parse::<f64>().unwrap() >= 5.0, "{sample}");
        assert!(status_text(place).contains("last heard 127.0.0.1"));

        sender.signal(Signal::SIGCONT);
        wait_until("the return", || last_heard()[0]["seconds"].as_u64().is_some_and(|ago| ago < 5));
    });
}

#[test]
fn a_table_moves_what_it_has_sent_to_a_path_beside_the_config() {
    isolated(|place| {
        let content = place.file("etc/hot/a", 1000);
        let table = "[[send]]\nwatch = 'hot'\nrepair = '10%'\nmove-sent = 'sent'";
        place.write("etc/c.toml", format!("status-socket = 'status'\n{table}"));
        let daemon = place.start("daemon --config etc/c.toml");
        place.await_file("etc/sent/a", content);
        daemon.stop(0).logged("a is sent, and moved to");
    });
}

#[test]
fn systemd_hears_of_readiness_reloads_and_life() {
    isolated(|place| {
        let socket = UnixDatagram::bind(place.path("notify")).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        place.write("c.toml", "status-socket = 'status'\n[[recv]]\nout = 'out'");
        let mut command = Command::new("sh");
        command
            .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\"", PROGRAM])
            .env("NOTIFY_SOCKET", place.path("notify"))
            .env("WATCHDOG_USEC", "300000");
        let daemon = place.spawn(command, "daemon --config c.toml");
        let hear = |state: &str| {
            wait_until(state, || {
                let mut buffer = [0; 512];
                let length = socket.recv(&mut buffer).unwrap();
                String::from_utf8_lossy(&buffer[..length]).contains(state)
            });
        };
        for state in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
            hear(state);
        }
        daemon.signal(Signal::SIGHUP);
        for state in ["RELOADING=1", "READY=1"] {
            hear(state);
        }
        daemon.signal(Signal::SIGTERM);
        hear("STOPPING=1");
        daemon.exits(0);
        assert!(!place.path("status").exists());
    });
}

#[test]
fn the_shipped_configs_are_valid_also_with_their_options_uncommented() {
    let place = Place::new();
    place.sh("$RQCAST keygen sender; $RQCAST keygen --secret lab; cp sender.pub trusted.pub");
    let configs: Vec<_> =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap().collect();
    assert!(configs.len() >= 3);
    for config in configs {
        let text = fs::read_to_string(config.unwrap().path()).unwrap();
        let uncommented: Vec<&str> = text
            .lines()
            .map(|line| {
                line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
            })
            .collect();
        for text in [text.clone(), uncommented.join("\n")] {
            place.write("c.toml", text);
            let check = place.run("daemon --check --config c.toml", 0);
            assert!(check.stdout().contains("is valid"));
            assert!(!check.log().contains("own [[send]]"), "{}", check.log());
        }
    }
}

#[test]
fn a_carousel_waits_for_a_file_that_is_missing_or_being_replaced() {
    isolated(|place| {
        let daemon = start(
            place,
            "[[send]]\npaths = 'a'\n[[send]]\npaths = 'b'\nrepair = '100%'\n[[recv]]\nout = 'out'",
        );
        daemon.await_log("b: it does not exist");
        place.await_file("out/a", place.file("a", 10));
        place.await_file("out/b", place.file("b", 10));
        place.sh("rm a");
        daemon.await_log("a is gone");
        place.await_file("out/a", place.file("a", 20));
    });
}

#[test]
fn a_fifo_that_is_made_after_the_start_gets_its_stream() {
    isolated(|place| {
        let daemon = start(place, "[[recv]]\nto = 'pipe'");
        daemon.await_log("will keep trying");
        place.sh("mkfifo pipe");
        let content = place.file("input", 10_000);
        let _sender = place.start("send --stream --expect 1 input");
        place.sh("timeout 60 cat pipe > output");
        assert!(place.holds("output", content));
    });
}

#[test]
fn a_table_announces_nothing_until_its_old_version_is_there() {
    isolated(|place| {
        let content = place.file("a", 100_000);
        let daemon = start(place, "[[send]]\npaths = 'a'\nsince = 'old'\n[[recv]]\nout = 'out'");
        daemon.await_log("will keep trying");
        assert!(!daemon.log().contains("sending to"), "{}", daemon.log());

        place.write("old", "");
        place.await_file("out/a", content);
        assert_eq!(daemon.log().matches("sending to").count(), 1);
    });
}

#[test]
fn a_host_is_listed_as_having_everything_only_while_that_is_so() {
    isolated(|place| {
        place.write("hot/a", "a");
        let _open = fs::File::create(place.path("hot/unfinished")).unwrap();
        let _daemon = start(place, "[[send]]\nwatch = 'hot'\nexpect = 1");
        place.run("recv --once --out out", 0);
        let listed = |list: &str| status(place)["send"][0][list].as_array().unwrap().len() == 1;
        wait_until("the report", || listed("confirmed"));
        place.write("hot/b", "b");
        wait_until("the change", || listed("unconfirmed") && !listed("confirmed"));

        place.sh("rm hot/a hot/b");
        wait_until("the empty offer", || {
            let table = &status(place)["send"][0];
            table["transfer_count"] == 0 && table["receivers"]["slowest"][0].is_null()
        });
        assert!(!listed("unconfirmed") && !listed("confirmed"));
        assert_eq!(status(place)["send"][0]["receivers"]["count"], 1);
        assert!(!status_text(place).contains("confirmed"));
    });
}

#[test]
fn a_reload_can_move_the_metrics_to_an_overlapping_address() {
    isolated(|place| {
        let daemon = start(place, "metrics = '127.0.0.1:9464'\n[[recv]]\nout = 'out'");
        place.sh("sed -i s/127.0.0.1/0.0.0.0/ c.toml");
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("reloaded");
        assert!(std::net::TcpStream::connect("127.0.0.2:9464").is_ok());
    });
}

#[test]
fn a_metrics_address_that_comes_late_is_waited_for_while_files_arrive() {
    isolated(|place| {
        let content = place.file("a", 1000);
        let tables = "metrics = '192.0.2.9:9464'\n[[send]]\npaths = 'a'\n[[recv]]\nout = 'out'";
        let daemon = start(place, tables);
        place.await_file("out/a", content);
        daemon.await_log("waiting to serve metrics at 192.0.2.9:9464");
        assert!(status_text(place).contains("no interface has that address"));

        place.sh("ip address add 192.0.2.9/32 dev lo");
        daemon.await_log("serving metrics");
        assert!(status(place)["metrics_error"].is_null());
        let ask = |request: &str| {
            let mut client = std::net::TcpStream::connect("192.0.2.9:9464").unwrap();
            client.write_all(request.as_bytes()).unwrap();
            let mut reply = String::new();
            client.read_to_string(&mut reply).unwrap();
            reply
        };
        assert!(ask("GET /metrics?x=1 HTTP/1.0\r\n\r\n").ends_with("# EOF\n"));
        assert!(ask("GET /other HTTP/1.1\r\nHost: x\r\n\r\n").starts_with("HTTP/1.1 404"));
        assert!(ask("not HTTP\r\n\r\n").starts_with("HTTP/1.1 400"));
    });
}

#[test]
fn status_tells_how_each_table_ended_and_which_file_failed() {
    isolated(|place| {
        place.file("a", 1000);
        place.write("blocked/a/in-the-way", "");
        let tables = "
            [[send]]\npaths = 'a'
            [[send]]\npaths = 'a'\ngroup = '239.1.1.3'\nexpect = 1\nduration = '200ms'
            [[recv]]\nout = 'good'\nonce = true
            [[recv]]\nout = 'deaf'\ngroup = '239.1.1.2'\ntimeout = '200ms'
            [[recv]]\nout = 'blocked'\nonce = true";
        let _daemon = start(place, tables);
        for (side, index, state) in [
            ("send", 1, "incomplete"),
            ("recv", 0, "finished"),
            ("recv", 1, "timed out"),
            ("recv", 2, "failed"),
        ] {
            wait_until(state, || status(place)[side][index]["state"] == state);
        }
        let failed = &status(place)["recv"][2]["failed"][0];
        let reason = failed["reason"].as_str().unwrap();
        assert!(status_text(place).contains(&format!("  failed a: {reason}\n")));
    });
}

#[test]
fn status_names_a_missing_hot_folder() {
    isolated(|place| {
        let _daemon = start(place, "[[send]]\nwatch = 'hot'");
        let is_named = |line: &str| line.starts_with("  waiting for") && line.contains("hot");
        wait_until("the complaint", || status_text(place).lines().any(is_named));
        place.write("hot/a", "a");
        wait_until("its end", || !status_text(place).lines().any(is_named));
    });
}

#[test]
fn status_shows_a_rejected_reload_until_one_succeeds() {
    isolated(|place| {
        let daemon = start(place, "[[recv]]\nout = 'out'");
        place.sh("sed -i s/out/uot/ c.toml");
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("keeping the old config");
        let text = status_text(place);
        assert!(text.contains("reload was rejected") && text.contains("key `uot`"), "{text}");

        place.sh("sed -i s/uot/out/ c.toml");
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("reloaded");
        assert!(status(place)["reload_error"].is_null());
    });
}

#[test]
fn the_check_names_what_this_host_lacks() {
    let place = Place::new();
    place.write("notes", "");
    for (tables, code, finding) in [
        ("[[recv]]\nout = 'o'\nexec = 'no-such-tool -x'", 2, "line 3: `exec` runs no-such-tool"),
        ("[[recv]]\nexec = './notes'\nout = 'o'", 2, "line 2: `exec` runs ./notes"),
        ("[[recv]]\nout = 'unmounted/in'", 0, "unmounted does not exist"),
        ("[[recv]]\nout = 'notes'", 0, "is not a directory"),
        ("[[send]]\npaths = ['notes', 'absent']", 0, "absent: No such file"),
        ("[[send]]\nwatch = 'hot'", 0, "warning: c.toml, line 2: `watch`"),
        ("[[send]]\npaths = 'notes'\n[[recv]]\nout = 'o'", 0, "own [[send]] to 239.1.1.1:4001"),
    ] {
        place.write("c.toml", tables);
        let check = place.run("daemon --check --config c.toml", code);
        assert_eq!(check.logged(finding).log().lines().count(), 1);
        assert_eq!(check.stdout().contains("is valid"), code == 0);
    }
    place.write("c.toml", "[[recv]]\nout = 'o'\nexec = 'sh -c true'");
    assert_eq!(place.run("daemon --check --config c.toml", 0).log(), "");
}

#[test]
fn a_tilde_in_any_path_is_the_home_directory() {
    isolated(|place| {
        let content = place.file("home/a", 1000);
        place.sh("cd home; $RQCAST keygen sender; $RQCAST keygen --secret lab");
        let config = "status-socket = '~/status'
            [[send]]\npaths = '~/a'\nsign-key = '~/sender.key'\nsecret = '~/lab.secret'
            [[recv]]\nout = '~/out'\ntrust = '~/sender.pub'\nsecret = '~/lab.secret'";
        place.write("c.toml", config);
        let mut command = Command::new(PROGRAM);
        command.env("HOME", place.path("home"));
        let _daemon = place.spawn(command, "daemon --config c.toml");
        place.await_file("home/out/a", content);
        assert!(place.path("home/status").exists());
        assert!(!place.path("~").exists());
    });
}

#[test]
fn lines_for_the_journal_carry_their_priority() {
    isolated(|place| {
        place.write("c.toml", "status-socket = 'status'\n[[recv]]\nout = 'new/out'");
        let script = "JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec \"$0\" \"$@\"";
        let mut command = Command::new("sh");
        command.args(["-c", script, PROGRAM]);
        let daemon = place.spawn(command, "daemon --config c.toml");
        daemon.await_log("\n<5>listening");
        assert!(daemon.log().starts_with("<4>c.toml, line 3"));
    });
}

#[test]
fn systemd_is_also_reached_at_an_abstract_socket() {
    use std::os::linux::net::SocketAddrExt;
    isolated(|place| {
        let address = std::os::unix::net::SocketAddr::from_abstract_name("notify").unwrap();
        let socket = UnixDatagram::bind_addr(&address).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        place.write("c.toml", "status-socket = 'status'\n[[recv]]\nout = 'out'");
        let mut command = Command::new(PROGRAM);
        command.env("NOTIFY_SOCKET", "@notify");
        let _daemon = place.spawn(command, "daemon --config c.toml");
        let mut buffer = [0; 512];
        let length = socket.recv(&mut buffer).unwrap();
        assert!(buffer[..length].starts_with(b"READY=1\n"));
    });
}

#[test]
fn the_last_trusted_key_can_be_revoked() {
    isolated(|place| {
        place.run("keygen release", 0);
        let daemon = start(place, "[[recv]]\nout = 'out'\ntrust = 'release.pub'");
        place.write("release.pub", "");
        daemon.signal(Signal::SIGHUP);
        daemon.await_log("nobody is trusted");
        daemon.await_log("reloaded");
        place.file("a", 1000);
        place.run("send --repair 0% --sign-key release.key a", 0);
        wait_until("the refusal", || status(place)["recv"][0]["refused"].as_u64() > Some(0));
        assert!(place.list("out").is_empty());
    });
}
