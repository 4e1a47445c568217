use std::time::Duration;

use super::*;
use crate::base::digest::{Digest, Tag};
use crate::base::time::Wall;
use crate::fec::{Oti, Scheme};
use crate::wire::{Attributes, Encoding, Mtime, Name, PartIndex, Toi};

fn one_entry(attributes: &str) -> Result<FileEntry, Refused> {
    let xml = format!(r#"<FDT-Instance Expires="1"><File TOI="1" {attributes}/></FDT-Instance>"#);
    parse(xml.as_bytes()).unwrap().entries.remove(0)
}

#[test]
fn our_instances_round_trip() {
    let oti = Oti::with_block_length(Scheme::RaptorQ, 5_000_000, 1452, 1000).unwrap();
    let file = FileInfo {
        size: Some(5_000_000),
        sha256: Some(Digest([7; 32])),
        attributes: Attributes::new(Some(0o640), Some(Mtime { seconds: 12, nanos: 34 })),
        origin: Some(Origin { tag: Tag([1; 16]), offered: Wall(99) }),
        ..FileInfo::new(Name::new(b"a <b>/\"c\" & \xff.part1").unwrap())
    };
    let uncut = FileEntry { toi: Toi(1), file: file.clone(), part: None, coding: Coding::of(&oti) };
    let part = FileEntry {
        toi: Toi(2),
        file: FileInfo { size: None, sha256: None, ..file },
        part: Some(Part { index: PartIndex(3), offset: 1 << 40, plain_length: None }),
        ..uncut
    };
    let reports = Some(Duration::from_millis(250));
    let offer = OfferInfo {
        record: crate::wire::record::Mark::parse("0123456789abcdef0123456789abcdef 9 8 2 77"),
        is_paused: true,
        is_one_file: true,
        manifest: Some(3..=4),
        wants_placed: true,
        revision: 4,
        tois: vec![1..=2, 5..=5],
        next: 7,
        whole: true,
        omitted: 3,
        reports,
        report_rate: Some(4096),
        has_acks: true,
    };
    let xml = instance(Dialect::Rfc6726, 77, Some(&offer), &(element(&uncut) + &element(&part)));
    assert_eq!(uncut.coding.oti(Scheme::RaptorQ), Some(Ok(oti)));
    let withdrawn: Vec<u128> = (1..9).filter(|&toi| offer.has_withdrawn(Toi(toi))).collect();
    assert_eq!((offer.len(), withdrawn), (4, vec![6]));
    let expected = Fdt {
        record_page: None,
        expires: Some(77),
        complete: false,
        offer: Some(offer),
        entries: vec![Ok(uncut), Ok(part)],
    };
    assert_eq!(parse(xml.as_bytes()).unwrap(), expected);
}

#[test]
fn files_inherit_coding_and_foreign_markup_is_skipped() {
    let fdt = parse(
        br#"<?xml version="1.0"?><!-- a comment -->
        <f:FDT-Instance xmlns:f="urn:any" xmlns:x="urn:other" Expires="soon" Complete="1"
            FEC-OTI-Encoding-Symbol-Length="10" FEC-OTI-Maximum-Source-Block-Length="4" x:Tag="?">
          <f:File TOI="1" Content-Location="a&amp;b" Content-Length=" 100 " x:Content-Length="5"/>
          <x:Group><File TOI="9" Content-Location="nested"/></x:Group>
          <f:File TOI="2" Content-Location="c" Content-Length="100" Transfer-Length="40"
              Content-Encoding="GZIP" FEC-OTI-Encoding-Symbol-Length="20"><x:y/></f:File>
        </f:FDT-Instance>"#,
    )
    .unwrap();
    assert_eq!((fdt.expires, fdt.complete), (None, true));
    let [Ok(plain), Ok(gzip)] = &fdt.entries[..] else { panic!("{fdt:?}") };
    assert_eq!(plain.file.name.as_bytes(), b"a&b");
    assert_eq!(plain.coding.oti(Scheme::NoCode), Some(Oti::new(Scheme::NoCode, 100, 10, 3, 1, 1)));
    assert_eq!(gzip.coding.oti(Scheme::NoCode), Some(Oti::new(Scheme::NoCode, 40, 20, 1, 1, 1)));
    assert_eq!((gzip.file.encoding, gzip.file.decoded_size), (Encoding::Gzip, Some(100)));
}

#[test]
fn every_character_encoding_gives_the_same_name() {
    let xml = |label: &str| {
        format!(
            "<?xml version='1.0' encoding='{label}'?><FDT-Instance><File TOI='1' Content-Location='é'/></FDT-Instance>"
        )
    };
    let wide = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        (mark.to_owned() + &xml("UTF-16")).encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    for bytes in [
        xml("UTF-8").into_bytes(),
        ("\u{feff}".to_owned() + &xml("utf-8")).into_bytes(),
        xml("ISO-8859-1").chars().map(|c| c as u8).collect(),
        wide("", u16::to_le_bytes),
        wide("", u16::to_be_bytes),
        wide("\u{feff}", u16::to_le_bytes),
        wide("\u{feff}", u16::to_be_bytes),
    ] {
        assert_eq!(parse(&bytes).unwrap().entries[0].as_ref().unwrap().file.name.to_string(), "é");
    }
}

#[test]
fn expiry_is_judged_in_the_nearest_era_and_unix_seconds_are_let_through() {
    let lifetime = |expires: u64, now: u64| {
        Fdt { expires: Some(expires), ..Fdt::default() }.lifetime(now << 32)
    };
    assert_eq!(lifetime(4_000_000_100, 4_000_000_000), Some(100));
    assert_eq!(lifetime(3_999_999_000, 4_000_000_000), Some(-1000));
    assert_eq!(lifetime(5, (1 << 32) - 5), Some(10));
    assert_eq!(lifetime((1 << 32) + 5, (1 << 32) - 5), Some(10));
    assert_eq!(lifetime(1_800_000_000, 4_000_000_000), None);
    assert_eq!(lifetime(2_100_000_000, 4_000_000_000), None);
}

#[test]
fn a_bad_file_element_is_refused_alone_and_says_why() {
    for (attributes, reason) in [
        (r#"Content-Location="../x""#, "`..`"),
        (r#"Content-Location="x" Content-Length="-1""#, "Content-Length"),
        (r#"Content-Location="x" Content-MD5="short""#, "Content-MD5"),
        (r#"Content-Location="x" Content-Digest="sha-256=:AA==:""#, "Content-Digest"),
        (r#"Content-Location="x&#10;" Content-Encoding="b&#27;r""#, r"b\u{1b}r"),
    ] {
        let refused = one_entry(attributes).unwrap_err();
        assert!(refused.toi == Some(Toi(1)) && refused.reason.contains(reason), "{refused:?}");
    }
}

#[test]
fn hostile_documents_are_refused() {
    let attributes: String = (0..100).map(|n| format!(" a{n}=''")).collect();
    for xml in [
        format!("<FDT-Instance>{}", "<a>".repeat(100_000)),
        format!("<FDT-Instance{attributes}/>"),
        format!("<FDT-Instance>{}</FDT-Instance>", "<File/>".repeat(30_000)),
    ] {
        assert_eq!(parse(xml.as_bytes()), Err(ParseError::Limit));
    }
    let entity = br#"<!DOCTYPE x [<!ENTITY e SYSTEM "file:///etc/passwd">]>
        <FDT-Instance><File TOI="1" Content-Location="&e;"/></FDT-Instance>"#;
    assert!(matches!(parse(entity), Err(ParseError::Xml(_))));
    assert_eq!(parse(b"<FDT-Instance><File/>"), Err(ParseError::NotAnFdt));
}
