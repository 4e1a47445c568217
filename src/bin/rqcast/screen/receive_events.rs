//! A receiver's events as lines of JSON and of the log.

use rqcast::internals::text;
use rqcast::{FileName, ReceiveEvent, SkipReason};
use serde_json::json;
use tracing::{debug, error, info, warn};

use super::hex;
use crate::output;

/// Returns nothing for an event that is only for the log.
pub(crate) fn to_json(event: &ReceiveEvent) -> Option<String> {
    let (kind, file, fields) = match event {
        ReceiveEvent::Listening { group, interface, .. } => {
            ("listening", None, json!({ "group": group, "interface": interface }))
        }
        ReceiveEvent::Connected { sender, has_left_group, .. } => {
            ("connected", None, json!({ "sender": sender, "left_group": has_left_group }))
        }
        ReceiveEvent::Heard { sender, tsi: Some(tsi), .. } => {
            ("sender", None, json!({ "sender": sender, "tsi": tsi }))
        }
        ReceiveEvent::Heard { sender, .. } => ("back", None, json!({ "sender": sender })),
        ReceiveEvent::Lost { sender, .. } => ("lost", None, json!({ "sender": sender })),
        ReceiveEvent::Paused { sender, .. } => ("paused", None, json!({ "sender": sender })),
        ReceiveEvent::Resumed { sender, .. } => ("resumed", None, json!({ "sender": sender })),
        ReceiveEvent::Closed { sender, unfinished, .. } => {
            ("closed", None, json!({ "sender": sender, "unfinished": unfinished }))
        }
        ReceiveEvent::Receiving { file, size, resumed, .. } => {
            ("receiving", Some(file), json!({ "size": size, "resumed": resumed }))
        }
        ReceiveEvent::Reused { file, bytes, .. } => {
            ("reused", Some(file), json!({ "bytes": bytes }))
        }
        ReceiveEvent::Delivered { file, size, sha256, check, signer, .. } => (
            "delivered",
            Some(file),
            json!({
                "location": file.location(),
                "size": size,
                "sha256": hex(sha256),
                "check": check.name(),
                "signer": signer,
            }),
        ),
        ReceiveEvent::Skipped { file, reason, .. } => {
            let reason = match reason {
                SkipReason::Present => "present",
                SkipReason::Taken => "taken",
                _ => "superseded",
            };
            ("skipped", Some(file), json!({ "reason": reason }))
        }
        ReceiveEvent::Deleted { file, .. } => ("deleted", Some(file), json!({})),
        ReceiveEvent::Switched { file, .. } => ("switched", Some(file), json!({})),
        ReceiveEvent::FileMissed { sender, record, number, count, file, size, sha256, .. } => (
            "missed",
            file.as_ref(),
            json!({ "sender": sender, "record": record, "number": number, "count": count, "size": size, "sha256": sha256.map(|digest| hex(&digest)) }),
        ),
        ReceiveEvent::Withdrawn { file, .. } => ("withdrawn", Some(file), json!({})),
        ReceiveEvent::Failed { mismatched_file: Some(file), .. } => {
            ("mismatch", Some(file), json!({}))
        }
        ReceiveEvent::Failed { name, reason, retrying, .. } => {
            ("failed", None, json!({ "name": name, "reason": reason, "retrying": retrying }))
        }
        ReceiveEvent::ExecFailed { file, reason, .. } => {
            ("exec_failed", Some(file), json!({ "reason": reason }))
        }
        ReceiveEvent::OnComplete { failure, .. } => {
            ("on_complete", None, json!({ "ok": failure.is_none(), "reason": failure }))
        }
        ReceiveEvent::Refused { sender, reason, .. } => {
            ("refused", None, json!({ "sender": sender, "reason": reason }))
        }
        ReceiveEvent::Warning { message, is_missing_at_end: true, .. } => {
            ("incomplete", None, json!({ "detail": message }))
        }
        ReceiveEvent::Warning { message, .. } => ("warning", None, json!({ "message": message })),
        _ => return None,
    };
    Some(crate::output::json::event(kind, file, fields))
}

pub(crate) fn print_json(event: &ReceiveEvent) {
    match to_json(event) {
        // The receiver tells of deliveries on a thread of their own, and forgets each when this returns.
        Some(line) if matches!(event, ReceiveEvent::Delivered { .. }) => {
            output::print_and_wait(line)
        }
        Some(line) => output::print(line),
        None => {}
    }
}

pub(crate) fn log(event: &ReceiveEvent) {
    match event {
        ReceiveEvent::Listening { group, interface: Some(interface), .. } => {
            info!("listening to {group} on {interface}")
        }
        ReceiveEvent::Listening { group, .. } => info!("listening at {group}"),
        ReceiveEvent::Connected { sender, has_left_group: true, .. } => {
            info!("connected to {sender}, since this host is too slow for the group")
        }
        ReceiveEvent::Connected { sender, .. } => {
            info!("connected to {sender}, which sends by unicast")
        }
        ReceiveEvent::Heard { sender, tsi: Some(tsi), .. } => {
            info!("heard the sender {sender} (run {tsi})")
        }
        ReceiveEvent::Heard { sender, .. } => info!("{sender} is heard again"),
        ReceiveEvent::Lost { sender, .. } => {
            warn!("{sender} is no longer heard; check that it is running, and the link to it")
        }
        ReceiveEvent::Paused { sender, .. } => info!("{sender} has paused"),
        ReceiveEvent::Resumed { sender, .. } => info!("{sender} has resumed"),
        ReceiveEvent::Closed { sender, unfinished: 0, .. } => info!("{sender} has stopped sending"),
        ReceiveEvent::Closed { sender, .. } => {
            warn!("{sender} has stopped with files unfinished; sending again adds to what is here")
        }
        ReceiveEvent::Receiving { file, size, resumed, .. } => {
            let size = size.map_or("size not yet known".into(), text::size);
            match resumed {
                0 => info!("receiving {file} ({size})"),
                _ => info!("resuming {file} ({} of {size})", text::size(*resumed)),
            }
        }
        ReceiveEvent::Reused { file, bytes, .. } => {
            info!("{file}: {} of it was here already", text::size(*bytes))
        }
        ReceiveEvent::Delivered { file, is_verified: false, .. } => {
            warn!("{file} is unverified: its sender gave no digest")
        }
        ReceiveEvent::Delivered { file, sha256, signer, .. } => {
            let signed =
                signer.as_ref().map(|key| format!(", signed by {key}")).unwrap_or_default();
            info!("delivered {file} (SHA-256 {}{signed})", hex(sha256))
        }
        ReceiveEvent::Skipped { file, reason, .. } => log_skip(file, *reason),
        ReceiveEvent::Deleted { file, .. } => info!("deleted {file}"),
        ReceiveEvent::Switched { file, .. } => info!("switched {file} to its new release"),
        ReceiveEvent::FileMissed { sender, number, file: Some(file), .. } => {
            warn!("{file} was missed (number {number} from {sender}); send it again")
        }
        ReceiveEvent::FileMissed { sender, number, count, .. } => warn!(
            "{} from {sender} missed, from number {number} on; `rqcast audit --state` on the sender names them",
            text::count(*count, "file")
        ),
        ReceiveEvent::Withdrawn { file, .. } => info!("the sender withdrew {file}"),
        ReceiveEvent::Failed { mismatched_file: Some(file), .. } => {
            error!("{file}: digest mismatch; collecting it again")
        }
        ReceiveEvent::Failed { name, reason, retrying: true, .. } => {
            error!("{name}: {reason} (will try again)")
        }
        ReceiveEvent::Failed { name, reason, .. } => error!("{name}: {reason}"),
        ReceiveEvent::ExecFailed { file, reason, .. } => {
            error!("--exec failed for {file}: {reason}")
        }
        ReceiveEvent::OnComplete { failure: None, .. } => info!("--on-complete has succeeded"),
        ReceiveEvent::OnComplete { failure: Some(reason), .. } => {
            error!("--on-complete failed: {reason}")
        }
        ReceiveEvent::Refused { sender, reason, .. } => warn!("refused from {sender}: {reason}"),
        ReceiveEvent::Warning { message, is_missing_at_end: true, .. } => {
            error!("incomplete: {message}")
        }
        ReceiveEvent::Warning { message, .. } => warn!("{message}"),
        other => debug!("{other:?}"),
    }
}

fn log_skip(file: &FileName, reason: SkipReason) {
    match reason {
        SkipReason::Present => info!("{file} is already in place"),
        SkipReason::Taken => info!(
            "{file} was delivered before, and has been moved away; --restore fetches it again"
        ),
        SkipReason::Superseded { offered: Some(offered), delivered: Some(delivered), .. } => {
            let [offered, delivered] = [offered, delivered].map(humantime::format_rfc3339_seconds);
            warn!(
                "{file} is refused: it is older than the version that was delivered, as it is \
                 signed with the time {offered} and that with {delivered}; if it is really \
                 newer, set its sender's clock past that time and start the sender again"
            );
        }
        _ => warn!("{file} is refused: it is older than the version that was delivered"),
    }
}
