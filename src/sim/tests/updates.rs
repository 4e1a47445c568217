//! What an update costs a receiver that holds a basis file.

use std::io::Write;

use super::{fixed, oti, random_bytes, seconds, stored_index};
use crate::proto::sender::{Change, IndexOutcome, SourceRequest};
use crate::sim::lan::Lan;
use crate::sim::path::Circumstances;
use crate::wire::fdt::IndexOffer;

/// Returns the bytes that are sent until the holder of `basis` has confirmed `content`.
fn cost(content: &[u8], basis: &[u8]) -> u64 {
    let mut lan = Lan::new(Some(1), fixed(20));
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(basis).unwrap();
    lan.add_host_with_basis(Circumstances::default(), Some(file));
    let mut item = lan.sender.item("image", oti(content.len()), Some(content));
    item.file.index = IndexOffer::OnRequest;
    lan.sender.offer_item(item);
    while !lan.is_confirmed() {
        assert!(lan.now() < seconds(10.0));
        lan.step();
        if let Some(SourceRequest::MakeIndex(task)) = lan.sender.sender.poll_request() {
            let outcome = IndexOutcome::Made(stored_index(content));
            lan.sender.sender.handle_change(Change::Index { item: task.item, outcome });
        }
    }
    lan.sent_bytes()
}

#[test]
fn an_update_costs_what_has_changed_and_the_index() {
    let content = random_bytes(1, 12_000_000);
    let mut edited = content.clone();
    for offset in [100, 4_000_000, 11_990_000] {
        edited[offset] ^= 1;
    }
    let shifted = [&b"a new start"[..], &content].concat();
    let half_damaged = [&content[..6_000_000], &random_bytes(2, 6_000_000)].concat();
    for (basis, most) in [(edited, 0.06), (shifted, 0.035), (half_damaged, 0.58)] {
        let share = cost(&content, &basis) as f64 / content.len() as f64;
        assert!(share < most, "{share}");
    }
}
