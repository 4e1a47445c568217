//! What the fuzzers in `fuzz/` run. Each takes any bytes, and panics only on a fault of ours.

mod bundle;
mod codec;
mod dial;
mod index;
mod manifest;
mod receiver;
mod stored;
mod wire;

pub use bundle::bundle;
pub use codec::{raptor, raptorq};
pub use dial::dial;
pub use index::index;
#[cfg(test)]
pub(super) use index::{indexed_file, true_index};
pub use manifest::manifest;
pub use stored::{receipt, state};
pub use wire::{capture, fdt, packet};

pub use self::receiver::receiver;
use crate::sink::Rules;

const RULES: Rules = Rules {
    max_size: 1 << 30,
    world_readable: false,
    remember: true,
    runs_commands: false,
    reads_back: false,
    excludes: crate::wire::Patterns::NONE,
    powers: crate::sink::Powers::NONE,
};

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("there is a temporary directory")
}
