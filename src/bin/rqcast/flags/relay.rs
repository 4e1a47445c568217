//! The flags of `rqcast relay`, which are also the keys of a `[[relay]]` table.

use rqcast::{Relay, RelayBuilder};

use super::keys::one_or_many;
use super::{Configure, NETWORK};

#[derive(Debug, Clone, Default, PartialEq, serde::Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[group(id = "relay-options")]
pub(crate) struct RelayOptions {
    /// The sender, which runs with --listen [default port: 4002]
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(crate) connect: String,

    /// Pass its packets on to this multicast group or host; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<String>,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    pub(crate) json: bool,

    /// Send to the group through this interface; repeatable [default: the route to the group]
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// The routers that a packet may cross, plus one [default: 1 for multicast]
    #[arg(long, help_heading = NETWORK)]
    pub(crate) ttl: Option<u8>,

    /// The DiffServ code point, from 0 to 63
    #[arg(long, default_value_t, help_heading = NETWORK)]
    pub(crate) dscp: u8,
}

impl RelayOptions {
    pub(crate) fn builder(&self) -> RelayBuilder {
        Relay::builder(&self.connect)
            .each(&self.group, |builder, group| builder.group_by_name(group))
            .each(&self.interface, RelayBuilder::interface)
            .each(self.ttl, RelayBuilder::ttl)
            .dscp(self.dscp)
    }
}
