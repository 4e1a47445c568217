//! Other senders' file tables, as the RFCs allow them, and what a receiver says while it waits.

use crate::support::*;

const SYMBOL: usize = 100;
const CODING: &str = "FEC-OTI-FEC-Encoding-ID='0' FEC-OTI-Encoding-Symbol-Length='100' \
                      FEC-OTI-Maximum-Source-Block-Length='64'";

/// A No-Code packet of session 1, in its object's first block.
fn packet(toi: u32, extensions: &[u8], esi: u32, symbol: &[u8]) -> Vec<u8> {
    let words = 4 + extensions.len() as u8 / 4;
    let header = [[0x10, 0xa0, words, 0], [0; 4], 1u32.to_be_bytes(), toi.to_be_bytes()].concat();
    [&header, extensions, &esi.to_be_bytes(), symbol].concat()
}

fn ext_fti(length: usize, symbol_size: usize) -> Vec<u8> {
    [0x4004_0000, length as u32, symbol_size as u32, 64].map(u32::to_be_bytes).concat()
}

fn instance_of(version: u32, id: u32, attributes: &str, files: &str) -> Vec<Vec<u8>> {
    let document = format!("<FDT-Instance Expires='1' {attributes}>{files}</FDT-Instance>");
    let ext_fdt = (192 << 24 | version << 20 | id).to_be_bytes();
    let extensions = [&ext_fdt[..], &ext_fti(document.len(), 1400)].concat();
    vec![packet(0, &extensions, 0, document.as_bytes())]
}

fn instance(id: u32, files: &str) -> Vec<Vec<u8>> {
    instance_of(2, id, "", files)
}

fn file(toi: u32, name: &str, attributes: &str) -> String {
    format!("<File TOI='{toi}' Content-Location='{name}' {attributes}/>")
}

fn symbols(toi: u32, content: &[u8], with_fti: bool) -> Vec<Vec<u8>> {
    let extensions = if with_fti { ext_fti(content.len(), SYMBOL) } else { Vec::new() };
    content
        .chunks(SYMBOL)
        .zip(0..)
        .map(|(symbol, esi)| packet(toi, &extensions, esi, symbol))
        .collect()
}

#[test]
fn instances_that_overlap_feed_one_download_in_either_order() {
    let place = Place::new();
    let content = random_bytes(1, 400);
    let data = symbols(1, &content, true);
    for (first, second) in [(4, 5), (5, 4)] {
        let [first_table, second_table] = [first, second].map(|id| instance(id, &file(1, "f", "")));
        let packets = [
            &first_table,
            &data[..2],
            &second_table,
            &data[2..],
            &instance(3, &file(1, "f", "")),
            &data,
        ];
        let receiver = place.replay(packets.concat(), &format!("--json --out {first}"), 0);
        assert!(place.holds(format!("{first}/f"), &content));
        assert_eq!(receiver.events("delivered").len(), 1);
    }
}

#[test]
fn each_instance_may_add_to_an_entry() {
    let place = Place::new();
    let content = random_bytes(1, 400);
    let halves = [file(1, "f", "Content-Length='400'"), file(1, "f", CODING)];
    for (out, [first, second]) in [("a", [0, 1]), ("b", [1, 0])] {
        let packets = [
            instance(1, &halves[first]),
            symbols(1, &content, false),
            instance(2, &halves[second]),
        ];
        place.replay(packets.concat(), &format!("--out {out}"), 0);
        assert!(place.holds(format!("{out}/f"), &content));
    }
}

#[test]
fn with_no_digest_two_versions_are_not_joined_where_the_packets_show_a_change() {
    let place = Place::new();
    let old = symbols(1, &random_bytes(1, 400), true);
    for (out, length, old_symbols) in
        [("same", 400, 3), ("longer", 600, 3), ("shorter", 300, 3), ("after", 400, 4)]
    {
        let new = random_bytes(2, length);
        let packets =
            [&instance(1, &file(1, "f", "")), &old[..old_symbols], &symbols(1, &new, true)];
        place.replay(packets.concat(), &format!("--out {out}"), 0).logged("has changed");
        assert!(place.holds(format!("{out}/f"), new), "{out}");
    }
}

#[test]
fn a_newer_version_ends_the_wait_for_an_older_one_and_is_not_replaced_by_it() {
    let place = Place::new();
    let [old, new] = [1, 2].map(|seed| random_bytes(seed, 400));
    let [old_entry, new_entry] = [1, 2].map(|toi| file(toi, "f", ""));
    let [old_data, new_data] = [symbols(1, &old, true), symbols(2, &new, true)];
    let unfinished =
        [&instance(1, &old_entry), &old_data[..2], &instance(2, &new_entry), &new_data];
    place.replay(unfinished.concat(), "--out a", 0);
    let both = [instance(1, &(new_entry + &old_entry)), new_data, old_data];
    place.replay(both.concat(), "--out b", 0);
    assert!(place.holds("a/f", &new) && place.holds("b/f", &new));
}

#[test]
fn in_version_1_complete_does_not_say_that_one_instance_lists_everything() {
    isolated(|place| {
        let receiver = place.listen("--out out --once");
        let socket = injector();
        let send = |packets: Vec<Vec<u8>>| {
            for packet in packets {
                socket.send(&packet).unwrap();
            }
        };
        send(instance_of(1, 2, "Complete='true'", &file(2, "late", "")));
        send(symbols(2, b"two", true));
        // Until its earlier instance comes round again, the other file is only symbols.
        wait_until("the receiver to miss the table", || {
            send(symbols(1, b"one", true));
            receiver.log().contains("has not named yet")
        });
        send(instance_of(1, 1, "", &file(1, "early", "")));
        receiver.exits(0);
        assert_eq!(place.list("out"), ["early", "late"]);
    });
}

#[test]
fn a_receiver_says_what_it_is_waiting_for() {
    isolated(|place| {
        let receiver = place.listen("--out out");
        let socket = injector();
        let jumbo = CODING.replace("'100'", "'8952'") + " Content-Length='100000'";
        let table = instance(1, &file(1, "f", &jumbo)).remove(0);
        wait_until("the receiver to name the cure", || {
            socket.send(&table).unwrap();
            receiver.log().contains("--mtu")
        });
        receiver.logged("8952 bytes").await_log("IGMP snooping");
    });
}

#[test]
fn once_fails_when_the_sender_has_left_files_out() {
    isolated(|place| {
        let receiver = place.listen("--out out --once");
        let offer = "xmlns:rq='urn:rqcast:fdt:1' rq:Revision='1' rq:Offer='1' rq:Next-TOI='2' \
                     rq:Whole='true' rq:Omitted='2'";
        let packets =
            [instance_of(2, 1, offer, &file(1, "f", "")), symbols(1, b"one", true)].concat();
        let socket = injector();
        for packet in &packets {
            socket.send(packet).unwrap();
        }
        receiver.exits(1).logged("has left out 2 files");
        assert!(place.holds("out/f", "one"));
        place.replay(packets, "--out from-capture", 3).logged("incomplete: 2 files");
    });
}
