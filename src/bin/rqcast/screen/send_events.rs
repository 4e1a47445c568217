//! A sender's events as lines of JSON and of the log.

use rqcast::SendEvent;
use rqcast::internals::text;
use rqcast::internals::text::Printable;
use serde_json::json;
use tracing::{debug, error, info, warn};

use super::hex;

/// Returns nothing for an event that is only for the log.
pub(crate) fn to_json(event: &SendEvent) -> Option<String> {
    let (kind, file, fields) = match event {
        SendEvent::Sending {
            group,
            interface,
            bits_per_second,
            is_auto,
            scheme,
            symbol_size,
            ..
        } => (
            "sending",
            None,
            json!({
                "group": group,
                "interface": interface,
                "bits_per_second": bits_per_second,
                "auto": is_auto,
                "fec": scheme.to_string(),
                "symbol_size": symbol_size,
            }),
        ),
        SendEvent::Listening { address, .. } => ("listening", None, json!({ "address": address })),
        SendEvent::LeftGroup { address, host, .. } => {
            ("left_group", None, json!({ "address": address, "host": host }))
        }
        SendEvent::Offered { file, size, entries, .. } => {
            ("offered", Some(file), json!({ "size": size, "entries": entries }))
        }
        SendEvent::Hashed { file, sha256, .. } => {
            ("hashed", Some(file), json!({ "sha256": hex(sha256) }))
        }
        SendEvent::Compared { file, size, differing, .. } => {
            ("compared", Some(file), json!({ "size": size, "differing": differing }))
        }
        SendEvent::Ready { entries, bytes, time, .. } => (
            "ready",
            None,
            json!({ "entries": entries, "bytes": bytes, "seconds": time.as_secs_f64() }),
        ),
        SendEvent::RepairOnly { endless, .. } => {
            ("repair_only", None, json!({ "endless": endless }))
        }
        SendEvent::WouldSend { file, size, .. } => {
            ("would_send", Some(file), json!({ "size": size }))
        }
        SendEvent::Withdrawn { file, .. } => ("withdrawn", Some(file), json!({})),
        SendEvent::Removed { file, .. } => ("removed", Some(file), json!({})),
        SendEvent::Cleared { file, moved_to, .. } => {
            let moved_to = moved_to.as_deref().map(|path| Printable::path(path).to_string());
            ("cleared", Some(file), json!({ "moved_to": moved_to }))
        }
        SendEvent::Failed { name, reason, .. } => {
            ("failed", None, json!({ "name": name, "reason": reason }))
        }
        SendEvent::Confirmed { address, host, this_host, omitted, confirmed, expected, .. } => (
            "confirmed",
            None,
            json!({
                "address": address,
                "host": host,
                "this_host": this_host,
                "omitted": omitted,
                "confirmed": confirmed,
                "expected": expected,
            }),
        ),
        SendEvent::HostFailed { address, host, reason, .. } => {
            ("host_failed", None, json!({ "address": address, "host": host, "reason": reason }))
        }
        SendEvent::Reports(receivers) => ("receivers", None, json!(receivers)),
        SendEvent::Limited { address, host, bits_per_second, .. } => (
            "limited",
            None,
            json!({ "address": address, "host": host, "bits_per_second": bits_per_second }),
        ),
        SendEvent::Dropped { address, host, .. } => {
            ("dropped", None, json!({ "address": address, "host": host }))
        }
        SendEvent::Unconfirmed { address, host, have, total, .. } => (
            "unconfirmed",
            None,
            json!({ "address": address, "host": host, "have": have, "total": total }),
        ),
        SendEvent::Paused { .. } => ("paused", None, json!({})),
        SendEvent::Resumed { .. } => ("resumed", None, json!({})),
        SendEvent::Hint { message, .. } => ("hint", None, json!({ "message": message })),
        SendEvent::Warning { message, .. } => ("warning", None, json!({ "message": message })),
        SendEvent::Finished { packets, bytes, total_bytes, time, .. } => (
            "finished",
            None,
            json!({
                "packets": packets,
                "bytes": bytes,
                "total_bytes": total_bytes,
                "seconds": time.as_secs_f64(),
            }),
        ),
        _ => return None,
    };
    Some(crate::output::json::event(kind, file, fields))
}

/// How many receivers have confirmed, in words.
pub(crate) fn tally(confirmed: u32, expected: Option<u32>) -> String {
    match expected {
        Some(expected) => format!("{confirmed} of {expected}"),
        None => format!("{confirmed} so far"),
    }
}

/// With `is_update`, receivers are taken to hold an old version.
pub(crate) fn log(event: &SendEvent, is_update: bool) {
    match event {
        SendEvent::Sending {
            group,
            interface,
            bits_per_second,
            is_auto,
            scheme,
            symbol_size,
            ..
        } => {
            let rate = bits_per_second.map_or("full speed".into(), text::rate);
            let on = interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default();
            let then = if *is_auto { ", then as fast as the receivers take it" } else { "" };
            info!(
                "sending to {group}{on} at {rate}{then} ({scheme}, {symbol_size} bytes of data in a packet)"
            );
        }
        SendEvent::Listening { address, .. } => {
            info!("listening at {address} for hosts that connect")
        }
        SendEvent::LeftGroup { address, host, .. } => info!(
            "{address} ({host}) is slower than --min-rate; it leaves the group, and is served at its own rate"
        ),
        SendEvent::Offered { file, entries, is_sequel: true, .. } => {
            debug!("sending {file}, with {entries} files, links and directories")
        }
        SendEvent::Offered { file, .. } if file.is_bundle() => info!("sending {}", file.top()),
        SendEvent::Offered { file, size, .. } => {
            info!("sending {file} ({})", size.map_or("size not yet known".into(), text::size))
        }
        SendEvent::Hashed { file, sha256, .. } => debug!("{file} has the SHA-256 {}", hex(sha256)),
        SendEvent::Compared { file, size, differing, .. } => {
            info!("{file}: {} of {} has changed", text::size(*differing), text::size(*size));
        }
        SendEvent::Ready { bytes, time, .. } => {
            let receiver = if is_update { "a receiver with no old version" } else { "a receiver" };
            let time = text::duration(*time);
            info!(
                "{} to send; {receiver} needs about {time}, plus what it loses",
                text::size(*bytes)
            );
        }
        SendEvent::RepairOnly { endless, .. } => {
            let advice = if *endless {
                "stop with Ctrl-C when the receivers are done"
            } else {
                "Ctrl-C stops early"
            };
            info!("all has been sent once, and only repair remains; {advice}");
        }
        SendEvent::Withdrawn { file, .. } => {
            warn!("{file} has changed; it is withdrawn, and will be sent anew")
        }
        SendEvent::Removed { file, .. } => info!("{file} is gone, and no longer sent"),
        SendEvent::Cleared { file, moved_to: None, .. } => info!("{file} is sent, and deleted"),
        SendEvent::Cleared { file, moved_to: Some(path), .. } => {
            info!("{file} is sent, and moved to {}", Printable::path(path))
        }
        SendEvent::Failed { name, reason, is_repeat: false, .. } => error!("{name}: {reason}"),
        SendEvent::Confirmed { address, host, this_host, omitted, confirmed, expected, .. } => {
            let place = if *this_host { ", this host" } else { "" };
            let what = match omitted {
                0 => "everything".to_owned(),
                _ => format!("all but the {} left out", text::count(*omitted, "file")),
            };
            info!("{address} ({host}{place}) has {what} ({})", tally(*confirmed, *expected));
        }
        SendEvent::Limited { address, host, bits_per_second, .. } => {
            info!(
                "{address} ({host}) holds the rate back to about {}",
                text::rate(*bits_per_second)
            );
        }
        SendEvent::Dropped { address, host, .. } => {
            warn!(
                "{address} ({host}) has left or makes no progress, and the stream goes on without it"
            )
        }
        SendEvent::HostFailed { address, host, reason, .. } => {
            warn!("{address} ({host}) has failed: {reason}")
        }
        SendEvent::Paused { .. } => info!("paused"),
        SendEvent::Resumed { .. } => info!("resumed"),
        SendEvent::Hint { message, .. } | SendEvent::Notice { message, .. } => info!("{message}"),
        SendEvent::Warning { message, .. } => warn!("{message}"),
        SendEvent::Finished { packets, bytes, total_bytes, time, .. } => {
            let packets = text::count(*packets, "packet");
            let in_all = if total_bytes == bytes { "" } else { " with all copies" };
            info!(
                "sent {packets} ({}{in_all}) in {}",
                text::size(*total_bytes),
                text::duration(*time)
            );
        }
        other => debug!("{other:?}"),
    }
}
