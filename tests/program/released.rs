//! What the first release stored and sent. `tests/fixtures/README.md` describes the files.

use crate::support::*;

const KEYS: &str = "--trust keys/lab.pub --secret keys/lab.secret";

/// A place with fresh copies of the fixtures.
fn with_fixtures() -> Place {
    let place = Place::new();
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
    place.sh(&format!("cp -r {}/. .", shlex::try_quote(fixtures).unwrap()));
    place
}

#[test]
fn a_partial_download_is_resumed_with_its_spool() {
    let place = with_fixtures();
    place.run("recv --pcap partial/rest.pcap --out alone", 3);

    place.sh("mkdir out; cp -r partial/state out/.rqcast");
    let receiver = place.run("recv --pcap partial/rest.pcap --out out --json", 0);
    assert_eq!(receiver.events("receiving")[0]["resumed"], (30 + 6) * 528);
    assert!(place.holds("out/numbers", place.sh("seq 1 4500")));
}

#[test]
fn signed_and_sealed_captures_open_with_their_keys() {
    let place = with_fixtures();
    place.run(&format!("recv --pcap delivered/older.pcap --out out {KEYS}"), 0);
    place.run(&format!("recv --pcap delivered/tree.pcap --out out {KEYS}"), 0);
    assert!(place.holds("out/note", "old\n") && place.holds("out/tree/two", "two\n"));
    assert_eq!(place.list("out/tree").len(), 20);
}

#[test]
fn the_private_key_signs_what_the_public_key_accepts() {
    let place = with_fixtures();
    let content = place.file("a", 1000);
    let packets = place.packets("--repair 0% --sign-key keys/lab.key --secret keys/lab.secret a");
    place.replay(packets, &format!("--out out {KEYS}"), 0);
    assert!(place.holds("out/a", content));
}

#[test]
fn the_ledger_refuses_an_older_version_and_knows_what_was_taken() {
    let place = with_fixtures();
    place.sh("mkdir out; cp -r delivered/state out/.rqcast");
    for (capture, reason) in [("older", "superseded"), ("newer", "taken")] {
        let arguments = format!("recv --pcap delivered/{capture}.pcap --out out --json {KEYS}");
        assert_eq!(place.run(&arguments, 0).events("skipped")[0]["reason"], reason);
        assert!(place.list("out").is_empty());
    }
}

#[test]
fn the_manifest_shows_whether_a_bundle_is_in_place() {
    let place = with_fixtures();
    place.sh("mkdir -p out/tree out/.rqcast; cp -r delivered/state/manifests-v1 out/.rqcast
              for name in one two $(seq 3 20); do echo $name > out/tree/$name; done
              cp -r out changed; echo ONE > changed/tree/one");
    let receive = |out: &str| {
        place.run(&format!("recv --pcap delivered/tree.pcap --out {out} --json {KEYS}"), 0)
    };
    assert_eq!(receive("out").events("skipped")[0]["reason"], "present");
    assert_eq!(receive("changed").events("delivered").len(), 1);
    assert!(place.holds("changed/tree/one", "one\n"));
}
