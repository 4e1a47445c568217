//! What the protocol achieves where time is virtual, and so bounds can be tight.

mod channels;
mod combinations;
mod fdt;
mod feedback;
mod hosts;
mod links;
mod listening_port;
mod networks;
mod one_way;
mod properties;
mod rate;
mod updates;

use std::time::Duration;

use super::sender::settings;
use crate::base::digest::Digest;
use crate::base::units::{Percent, Rate};
use crate::fec::Oti;
use crate::proto::sender::{RateChoice, Repair, StoredIndex};
use crate::sim::sender::in_memory;

const MEGA: u64 = 1_000_000;
/// A thousand receivers get packets of this size, so that a test has only a sixth as many to simulate.
const JUMBO: usize = 8972;

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn fixed(mbit: u64) -> RateChoice {
    RateChoice::Fixed(Rate::Bits(mbit * MEGA))
}

fn auto(min_mbit: u64, max_mbit: u64) -> RateChoice {
    RateChoice::Auto {
        min: Some(Rate::Bits(min_mbit * MEGA)),
        max: Some(Rate::Bits(max_mbit * MEGA)),
    }
}

fn repair(percent: f64) -> Repair {
    Repair::Limited(Percent::new(percent).unwrap())
}

fn oti(length: usize) -> Oti {
    settings().profile().oti(length as u64)
}

fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn stored_index(content: &[u8]) -> StoredIndex {
    let index = super::targets::true_index(content);
    StoredIndex {
        content: in_memory(&index),
        length: index.len() as u64,
        sha256: Digest::of(&index),
    }
}
