//! Signatures, sealed packets, hostile names and floods.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

fn contains(packet: &[u8], text: &str) -> bool {
    packet.windows(text.len()).any(|window| window == text.as_bytes())
}

/// A No-Code packet with its OTI, in a session of no sender of ours.
pub(crate) fn forged(tsi: u32, toi: u32, content: &[u8]) -> Vec<u8> {
    let length = content.len() as u32;
    let words = [0x10a0_0900, 0, tsi, toi, 0xc020_0001, 0x4004_0000, length, length, 1, 0];
    [words.map(u32::to_be_bytes).as_flattened(), content].concat()
}

pub(crate) fn table(tsi: u32, files: &str) -> Vec<u8> {
    forged(tsi, 0, format!("<FDT-Instance Expires='1'>{files}</FDT-Instance>").as_bytes())
}

#[test]
fn keygen_writes_private_files_and_never_overwrites() {
    let place = Place::new();
    place.sh("$RQCAST keygen a.b; $RQCAST keygen --secret a.b; echo mine > half.pub");
    assert_eq!(
        ["a.b.key", "a.b.secret"].map(|name| place.path(name).metadata().unwrap().mode() & 0o777),
        [0o600; 2]
    );
    let before = place.sh("cat a.b.*");
    for arguments in ["keygen a.b", "keygen --secret a.b", "keygen half"] {
        place.run(arguments, 1).logged("never overwritten");
    }
    assert!(
        place.sh("cat a.b.*") == before
            && place.holds("half.pub", "mine\n")
            && !place.path("half.key").exists()
    );
}

#[test]
fn keys_are_interchangeable_with_those_of_ssh_keygen() {
    if !has(&["ssh-keygen"]) {
        return;
    }
    let place = Place::new();
    place.sh("$RQCAST keygen ours; ssh-keygen -q -t ed25519 -N '' -f theirs; ssh-keygen -q -t ed25519 -N secret -f locked
              ssh-keygen -q -t ecdsa -N '' -f ecdsa; cat ecdsa.pub ours.pub theirs.pub > trusted; echo > a");
    assert!(place.holds("ours.pub", place.sh("ssh-keygen -y -f ours.key")));
    place.replay(place.packets("--repair 0% --sign-key theirs a"), "--out out --trust trusted", 0);
    let fingerprint = place.sh("ssh-keygen -l -f theirs.pub | cut -d' ' -f2");
    place.run("recv --pcap heard.pcap --out other --trust ours.pub", 3).logged(fingerprint.trim());
    place.run("send --pcap x --repair 0% --sign-key locked a", 2).logged("passphrase");
    place.run("send --pcap x --repair 0% --sign-key ecdsa a", 2).logged("not an Ed25519 key");
}

#[test]
fn only_what_a_trusted_key_signed_is_delivered_or_given_disk() {
    let place = Place::new();
    place.sh("$RQCAST keygen good; $RQCAST keygen bad");
    let content = place.file("a", 300_000);
    let signed = place.packets("--repair 0% --sign-key good.key a");
    let renamed = signed.iter().cloned().map(|mut packet| {
        if let Some(at) = packet.windows(9).position(|window| window == b"file:///a") {
            packet[at + 8] = b'b';
        }
        packet
    });
    for (packets, reason) in [
        (place.packets("--repair 0% a"), "not signed"),
        (place.packets("--repair 0% --sign-key bad.key a"), "not in the --trust file"),
        (renamed.collect(), "signature is not valid"),
    ] {
        assert_eq!(
            place.replay(packets, "--out out --trust good.pub", 3).log().matches(reason).count(),
            1
        );
        assert!(place.list("out").is_empty() && place.list("out/.rqcast/partial").is_empty());
    }
    place.replay(signed.clone(), "--out out --trust good.pub", 0);
    place.replay(signed, "--out trusting", 0);
    assert!(place.holds("out/a", &content) && place.holds("trusting/a", &content));
}

#[test]
fn a_replayed_version_never_replaces_a_newer_one_even_after_a_restart() {
    let place = Place::new();
    place.run("keygen k", 0);
    let record = |content: &str, flags: &str| {
        place.write("tree/a", content);
        place.packets(&format!("--repair 0% --sign-key k.key {flags}"))
    };
    let old = [record("old", "tree"), record("old", "--name tree/a tree/a")];
    for new in [record("new", "tree"), record("new", "--name tree/a tree/a")] {
        place.sh("rm -rf out");
        place.replay(new, "--out out --trust k.pub", 0);
        for old in old.clone() {
            place
                .replay(old, "--out out --trust k.pub", 0)
                .logged("tree/a is refused: it is older");
            assert!(place.holds("out/tree/a", "new"));
        }
    }
}

#[test]
fn sealed_packets_show_nothing_and_forgeries_spoil_nothing() {
    let place = Place::new();
    place.sh("$RQCAST keygen k; $RQCAST keygen --secret right; $RQCAST keygen --secret wrong");
    let content = "confidential ".repeat(50_000);
    place.write("payroll", &content);
    let sealed = place.packets("--repair 150% --secret right.secret --sign-key k.key payroll");
    assert!(sealed.iter().all(|packet| packet.len() <= 1472
        && !["payroll", "confid", "FDT-Inst"].iter().any(|text| contains(packet, text))));

    let damaged = |packet: &Vec<u8>| [&packet[..40], &[!packet[40]], &packet[41..]].concat();
    let late =
        sealed[sealed.len() / 3..].iter().flat_map(|packet| [damaged(packet), packet.clone()]);
    let receiver = place.replay(late, "-v --out out --secret right.secret --trust k.pub", 0);
    let secret = place.sh("cut -d: -f2 right.secret");
    assert!(
        place.holds("out/payroll", &content)
            && !receiver.log().contains("mismatch;")
            && !receiver.log().contains(secret.trim())
    );

    place.replay(sealed.clone(), "--out o", 3).logged("needs the sender's --secret");
    place.replay(sealed, "--out o --secret wrong.secret", 3).logged("a different --secret");
    place
        .replay(place.packets("--repair 0% payroll"), "--out o --secret right.secret", 3)
        .logged("lacks --secret");
}

#[test]
fn only_a_standing_receiver_without_keys_warns_that_it_takes_anything() {
    isolated(|place| {
        place.sh("$RQCAST keygen k; $RQCAST keygen --secret k");
        let warnings = |flags| {
            place.listen(&format!("--out out {flags}")).log().matches("from anyone").count()
        };
        assert_eq!(
            ["", "--once", "--trust k.pub", "--secret k.secret"].map(warnings),
            [1, 0, 0, 0]
        );
    });
}

#[test]
fn no_name_and_no_link_leads_a_write_outside_the_directory() {
    let place = Place::new();
    place.sh("mkdir -p deep/out outside; echo kept > outside/file; ln -s ../../outside deep/out/dir; ln -s ../../outside/file deep/out/link");
    let absolute = format!("file://{}", place.path("outside/absolute").display());
    let names = [
        "../x",
        "%2e%2e/x",
        "a/..%2F..%2Fx",
        "&#46;./x",
        "http://h/../../x",
        ".rqcast/ledger",
        "dir/x",
        "dir/sub/x",
        "link",
        &absolute,
        "fine",
    ];
    let files: String = names
        .iter()
        .zip(1..)
        .map(|(name, toi)| format!("<File TOI='{toi}' Content-Location='{name}'/>"))
        .collect();
    let packets = [table(1, &files)]
        .into_iter()
        .chain((1..=names.len() as u32).map(|toi| forged(1, toi, b"evil")));
    place
        .replay(packets, "--out deep/out", 3)
        .logged("`..`")
        .logged("reserved")
        .logged("dir is a link");

    // A link that one run delivers, and a directory of that name from the next.
    place.sh("mkdir -p one/t two/t/l; ln -s ../../../outside one/t/l; echo evil > two/t/l/x");
    place.replay(place.packets("--repair 0% one/t"), "--out deep/out", 0);
    place.replay(place.packets("--repair 0% two/t"), "--out deep/out", 3).logged("l is a link");

    assert!(
        place.list("outside") == ["file"]
            && place.holds("outside/file", "kept\n")
            && place.list("deep") == ["out"]
    );
    assert!(place.holds("deep/out/fine", "evil") && !place.path("deep/out/link").is_symlink());
}

#[test]
fn names_cannot_put_controls_on_a_terminal_or_forge_a_line() {
    let place = Place::new();
    let files = "<File TOI='1' Content-Location='a%1b[2J%0aerror: forged%c2%9b%07'/><File TOI='2' Content-Location='../&#27;&#10;error: forged'/>";
    for (out, flags) in [("plain", "-v"), ("json", "--json")] {
        let receiver =
            place.replay([table(1, files), forged(1, 1, b"x")], &format!("--out {out} {flags}"), 3);
        let text = receiver.stdout() + &receiver.log();
        assert!(
            text.contains("forged")
                && !text.contains("\nerror: forged")
                && !text.contains(|c: char| c.is_control() && c != '\n'),
            "{text}"
        );
        assert_eq!(place.list(out), ["a\x1b[2J\nerror: forged\u{9b}\x07"]);
    }
}

#[test]
fn sizes_and_expansion_are_limited() {
    let place = Place::new();
    place.file("large", 600_000);
    place.file("tree/over", 2000);
    place.file("tree/under", 1000);
    let receiver =
        place.replay(place.packets("--repair 0% large tree"), "--out out --max-size 1K", 3);
    receiver
        .logged("large: at 600.0 kB it is over --max-size")
        .logged("tree/over: at 2.0 kB it is over --max-size");
    assert!(place.list("out") == ["tree"] && place.list("out/tree") == ["under"]);

    place.sh("head -c 20000000 /dev/zero | gzip > bomb");
    let bomb = std::fs::read(place.path("bomb")).unwrap();
    for (length, flags) in [("Content-Length='1000'", ""), ("", "--max-size 1M")] {
        let files =
            format!("<File TOI='1' Content-Location='bomb' Content-Encoding='gzip' {length}/>");
        place
            .replay([table(1, &files), forged(1, 1, &bomb)], &format!("--out bombed {flags}"), 3)
            .logged("it expands to more than");
        assert!(place.list("bombed").is_empty() && place.list("bombed/.rqcast/partial").is_empty());
    }
    let mut huge = table(1, "");
    huge[24..28].copy_from_slice(&(5u32 << 20).to_be_bytes());
    huge[32..36].copy_from_slice(&60_000u32.to_be_bytes());
    place.replay([huge], "--out out", 3).logged("over the limit of 4 MiB");
}

/// The bytes that wait in all the UDP sockets of this namespace.
fn queued_bytes() -> u64 {
    let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
    let mut bytes = 0;
    for line in sockets.lines().skip(1) {
        let queues = line.split_whitespace().nth(4).unwrap();
        let (_sending, receiving) = queues.split_once(':').unwrap();
        bytes += u64::from_str_radix(receiving, 16).unwrap();
    }
    bytes
}

#[test]
fn a_real_transfer_finishes_beside_thousands_of_invented_sessions() {
    isolated(|place| {
        let content = place.file("a", 10_000_000);
        let receiver = place.listen("--out out");
        let socket = injector();
        let _sender = place.start("send a");
        for tsi in 1..=5000 {
            let file = format!(
                "<File TOI='1' Content-Location='{tsi}' Content-Length='20000000000' FEC-OTI-FEC-Encoding-ID='6'
                 FEC-OTI-Encoding-Symbol-Length='1400' FEC-OTI-Scheme-Specific-Info='/wABBA=='/>"
            );
            socket.send(&table(tsi, &file)).unwrap();
            for (toi, id) in [(1, 0), (1, 0x10ff_0000), (2, 0)] {
                socket
                    .send(
                        &[
                            [0x10a0_0406, 0, tsi, toi, id].map(u32::to_be_bytes).as_flattened(),
                            &[0; 1400],
                        ]
                        .concat(),
                    )
                    .unwrap();
            }
            if tsi % 32 == 0 {
                // The sessions are to reach the receiver, and not to overflow its socket.
                wait_until("the receiver to catch up", || queued_bytes() < 100_000);
            }
        }
        place.await_file("out/a", content);
        assert!(place.list("out/.rqcast/partial").len() <= 1024);
        assert!(receiver.stop(0).log().lines().count() < 500 && place.list("out") == ["a"]);
    });
}

#[test]
fn a_private_key_or_a_secret_that_others_can_read_draws_a_warning() {
    let place = Place::new();
    place.run("keygen release", 0);
    place.run("keygen --secret lab", 0);
    let send = || {
        place.run("send --pcap sent.pcap --repair 0% --sign-key release.key --secret lab.secret release.pub", 0)
    };
    assert!(!send().log().contains("warning"));
    place.sh("chmod o+r release.key lab.secret");
    send().logged("chmod o-r release.key").logged("chmod o-r lab.secret");
}
