//! The flags of `send`, `recv` and `relay`, which are also config keys, and the builders that they stand for.

pub(crate) mod home;
pub(crate) mod keys;
mod receive;
mod relay;
mod send;
mod values;

pub(crate) use receive::ReceiveOptions;
pub(crate) use relay::RelayOptions;
use rqcast::{ReceiverBuilder, RelayBuilder, SenderBuilder};
pub(crate) use send::SendOptions;
pub(crate) use values::{Rate, RateChoice, TimeLimit};

/// As a path, this means standard input or standard output.
const STANDARD_STREAM: &str = "-";

/// In `--hosts`, a file's name follows this.
pub(crate) const FILE_PREFIX: char = '@';

// The commands share these headings in their `--help`, after the usual flags.
const CHOOSING: &str = "Choosing files";
const KEYS: &str = "Keys";
const NETWORK: &str = "Network";
const ADVANCED: &str = "Advanced";

/// Lets a chain of a builder's methods have steps that depend on the flags.
trait Configure: Sized {
    /// Applies `method` to each of the values, which may be an `Option`.
    fn each<T>(
        self,
        values: impl IntoIterator<Item = T>,
        method: impl FnMut(Self, T) -> Self,
    ) -> Self {
        values.into_iter().fold(self, method)
    }

    fn when(self, condition: bool, method: impl FnOnce(Self) -> Self) -> Self {
        if condition { method(self) } else { self }
    }
}

impl Configure for SenderBuilder {}
impl Configure for ReceiverBuilder {}
impl Configure for RelayBuilder {}
