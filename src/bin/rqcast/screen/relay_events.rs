//! A relay's events as lines of JSON and of the log.

use rqcast::RelayEvent;
use serde_json::json;
use tracing::{debug, info, warn};

use crate::output;

/// Logs the event, and with `prints_json` prints it too.
pub(crate) fn show(event: &RelayEvent, prints_json: bool) {
    log(event);
    if prints_json {
        to_json(event).into_iter().for_each(output::print);
    }
}

/// Returns nothing for an event that is only for the log.
fn to_json(event: &RelayEvent) -> Option<String> {
    let (kind, fields) = match event {
        RelayEvent::Relaying { group, interface, .. } => {
            ("relaying", json!({ "group": group, "interface": interface }))
        }
        RelayEvent::Connected { sender, .. } => ("connected", json!({ "sender": sender })),
        RelayEvent::Warning { message, .. } => ("warning", json!({ "message": message })),
        _ => return None,
    };
    Some(output::json::event(kind, None, fields))
}

fn log(event: &RelayEvent) {
    match event {
        RelayEvent::Relaying { group, interface, .. } => {
            info!("relaying to {group} on {interface}")
        }
        RelayEvent::Connected { sender, .. } => info!("connected to {sender}"),
        RelayEvent::Warning { message, .. } => warn!("{message}"),
        RelayEvent::Notice { message, .. } => info!("{message}"),
        other => debug!("{other:?}"),
    }
}
