//! `rqcast relay`.

use rqcast::RelayStatus;
use rqcast::internals::text;

use crate::exit::{Exit, Fatal};
use crate::flags::RelayOptions;
use crate::output;
use crate::runtime::{Threads, block_on, until_stopped};
use crate::screen::{relay_events, summary};

pub(crate) fn run(options: &RelayOptions) -> Result<Exit, Fatal> {
    let prints_json = options.json;
    if prints_json {
        output::use_json();
    }
    let mut status = RelayStatus::default();
    let ending = block_on(Threads::One, async |stop| {
        let relay = options
            .builder()
            .build()?
            .start_with(move |event| relay_events::show(event, prints_json))?;
        let handle = relay.handle();
        let outcome = until_stopped(relay.wait(), &stop, || handle.stop()).await;
        status = handle.status();
        tracing::info!(
            "passed on {} ({})",
            text::count(status.packets, "packet"),
            text::size(status.bytes)
        );
        Ok(outcome?)
    });
    if prints_json {
        summary::print_json_of_relay(ending.as_ref().copied().map_err(Fatal::message), &status);
    }
    ending.map(|outcome| Exit::of(outcome, true))
}
