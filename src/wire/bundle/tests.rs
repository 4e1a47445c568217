use std::io;

use super::read::MAX_MEMBERS;
use super::*;
use crate::base::time::Wall;
use crate::wire::{Attributes, Mtime, Name};

fn file(name: &[u8]) -> Member {
    let attributes = Attributes::new(Some(0o4751), Some(Mtime { seconds: -5, nanos: 7 }));
    Member { name: Name::new(name).unwrap(), kind: Kind::File, attributes, offered: None }
}

fn pack(members: impl IntoIterator<Item = Member>, content: &[u8]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), super::Packing::Tight);
    for member in members {
        writer.add(&member, if member.kind == Kind::File { content } else { b"" }).unwrap();
    }
    writer.finish().unwrap()
}

#[test]
fn members_round_trip_byte_for_byte() {
    let members = vec![
        file(b"a\n\xff/b"),
        file(&[b'x'; 100]),
        Member { kind: Kind::Directory, offered: Some(Wall(5)), ..file(&[b'\n'; 255]) },
        Member { kind: Kind::Link(b".//../x/".to_vec()), ..file(b"short") },
        Member { kind: Kind::Link(b"/y/.".repeat(300)), ..file(b"long") },
    ];
    let mut found = Vec::new();
    read(&pack(members.clone(), b"content")[..], |member, content| {
        let member = member.unwrap();
        let content = io::read_to_string(content)?;
        assert_eq!(content, if member.kind == Kind::File { "content" } else { "" });
        assert_eq!(member.attributes.mode(), Some(0o751));
        found.push(member);
        Ok(())
    })
    .unwrap();
    assert_eq!(found, members);
}

#[test]
fn too_many_members_or_bytes_or_a_wrong_checksum_are_refused() {
    let many = pack(vec![file(b"a"); MAX_MEMBERS + 1], b"");
    let large = pack([file(b"a")], &vec![0; MAX_UNPACKED as usize]);
    let mut wrong = pack([file(b"a")], b"content");
    *wrong.iter_mut().nth_back(4).unwrap() ^= 1;
    for (bundle, reason) in [(many, "members"), (large, "expands"), (wrong, "checksum")] {
        let error = read(&bundle[..], |_, _| Ok(())).unwrap_err();
        assert!(error.kind() == io::ErrorKind::InvalidData && error.to_string().contains(reason));
    }
}
