//! What is said about each sender that was heard.

use super::diagnosis::Diagnosis;
use super::senders::{Refusal, Sender, Source, Traffic};

/// The largest packet that every Ethernet carries.
const ETHERNET_MTU: usize = 1500;

pub(super) fn describe(traffic: Traffic) -> String {
    match traffic {
        Traffic::Session(tsi) => format!("run {}", tsi.0),
        Traffic::Unsupported(id) => format!("FLUTE with the unsupported FEC Encoding ID {id}"),
        Traffic::Sealed => "sealed, so a receiver needs --secret".into(),
        Traffic::WrongSecret => "sealed".into(),
        Traffic::Unsealed => "FLUTE".into(),
        Traffic::NotFlute => "not FLUTE".into(),
    }
}

/// Says whether a receiver with the given keys would take this sender's files. It is a problem only
/// where those keys are the cause.
pub(super) fn check_acceptance(diagnosis: &mut Diagnosis, source: Source, sender: &Sender) {
    let address = source.address;
    let refused = |why: &str| format!("a receiver would refuse {address}: {why}");
    match (source.traffic, &sender.verdict) {
        (Traffic::NotFlute, _) => {}
        (Traffic::Unsupported(_), _) => diagnosis.note(
            refused("its code is not supported"),
            "have the sender use FEC Encoding ID 0, 1, 5 or 6",
        ),
        (Traffic::Sealed, _) => diagnosis.note(
            refused("its packets are sealed"),
            "give --secret the sender's file, here and to the receiver",
        ),
        (Traffic::WrongSecret, _) => diagnosis.problem(
            refused("its packets are sealed with another secret"),
            "give both ends the same --secret file",
        ),
        (Traffic::Unsealed, _) => diagnosis.problem(
            refused("its packets are not sealed"),
            "give the sender the same --secret file",
        ),
        (Traffic::Session(_), Some(Ok(()))) => {
            diagnosis.fine(format!("a receiver would accept {address}"));
        }
        (Traffic::Session(_), Some(Err(why @ Refusal::Distrusted(_)))) => diagnosis.problem(
            refused(&why.to_string()),
            "give the sender --sign-key NAME.key, and put NAME.pub in the --trust file",
        ),
        (Traffic::Session(_), Some(Err(why @ Refusal::Unreadable(_)))) => {
            diagnosis.note(refused(&why.to_string()), "check the sender's settings");
        }
        (Traffic::Session(_), None) => diagnosis.note(
            format!("no whole list of files was read from {address}, so a receiver may or may not accept it"),
            "listen for longer with --duration; if that does not help, lower the sender's --mtu",
        ),
    }
}

/// Explains why a sender's FDT was heard, and none of its data packets of `size` bytes. FDTs are
/// small, and get through where the data does not.
pub(super) fn check_packet_size(
    diagnosis: &mut Diagnosis,
    source: Source,
    size: usize,
    mtu: Option<usize>,
) {
    let what = format!(
        "heard the list of files of {} but none of its packets of {size} bytes",
        source.address
    );
    match mtu {
        Some(mtu) if size > mtu => diagnosis.problem(
            format!("{what}, which are too large for this host's MTU of {mtu}"),
            &format!("give the sender --mtu {mtu}, or raise the MTU here and on the switches"),
        ),
        _ if size > ETHERNET_MTU => diagnosis.note(
            format!("{what}: it is idle, or they are too large for a switch on the way"),
            &format!("if files do not arrive, give the sender --mtu {ETHERNET_MTU}"),
        ),
        _ => diagnosis.note(
            format!("{what}: it is idle, or they are too large for a tunnel on the way"),
            "if files do not arrive, lower the sender's --mtu",
        ),
    }
}
