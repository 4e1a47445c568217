//! The parsers of what travels: packets, reports, the FDT, and captures of them.

use std::fs;

use super::scratch;
use crate::base::text::is_unsafe;
use crate::fec::{Oti, Scheme};
use crate::net::capture;
use crate::wire::packet::Packet;
use crate::wire::{Name, Report, fdt};

const SCHEMES: [Scheme; 4] = [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode, Scheme::ReedSolomon];

/// The packet and report parsers.
pub fn packet(data: &[u8]) {
    if let Some(report) = Report::parse(data) {
        assert_eq!(Report::parse(&report.to_bytes()), Some(report));
    }
    let Ok(packet) = Packet::parse(data) else { return };
    for scheme in SCHEMES {
        let Some(Ok(oti)) = packet.oti(scheme) else { continue };
        assert_eq!(
            Oti::from_bytes(scheme, &oti.to_bytes()).map(|again| again.blocks()),
            Ok(oti.blocks())
        );
        if let Some((id, payload)) = packet.payload(scheme)
            && let Ok((block, symbols)) = oti.split_payload(id, payload)
        {
            assert!(block.offset + block.length <= oti.transfer_length());
            assert_eq!(symbols.map(|symbol| symbol.1.len()).sum::<usize>(), payload.len());
        }
    }
}

/// The FDT parser: every name stays below its directory, and every message is printable.
pub fn fdt(data: &[u8]) {
    let entries = match fdt::parse(data) {
        Ok(fdt) => fdt.entries,
        Err(error) => {
            assert!(!error.to_string().contains(is_unsafe));
            return;
        }
    };
    for entry in entries {
        match entry {
            Ok(entry) => {
                let name = entry.file.name;
                assert!(
                    name.as_path()
                        .components()
                        .all(|part| matches!(part, std::path::Component::Normal(_)))
                );
                assert_eq!(Name::from_location(&name.location()), Ok(name));
                let mut otis =
                    SCHEMES.into_iter().filter_map(|scheme| entry.coding.oti(scheme)?.ok());
                assert!(otis.all(|oti| Some(oti.transfer_length()) == entry.coding.length));
            }
            Err(refused) => assert!(!refused.reason.contains(is_unsafe)),
        }
    }
}

/// The input is a capture file. No datagram in it is longer than IP allows.
pub fn capture(data: &[u8]) {
    let scratch = scratch();
    let path = scratch.path().join("capture");
    fs::write(&path, data).expect("there is room");
    let result = capture::read(&path, |datagram| {
        assert!(datagram.payload.len() <= u16::MAX.into());
        true
    });
    if let Err(error) = result {
        assert!(!error.to_string().contains(is_unsafe));
    }
}
