//! The parser of an index, and the search that it guides.

use std::io::Write;
use std::sync::Arc;

use super::scratch;
use crate::fec::{Oti, Scheme};
use crate::proto::receiver::{Layout, MatchResult, SymbolMatch};
use crate::sink::download::{Basis, Matcher};
use crate::wire::fdt::FileInfo;
use crate::wire::index::{ChunkSize, Chunker, Index};
use crate::wire::{Name, Sbn};

/// The input is an index, by which a fixed file is searched. If it is that file's own index, all
/// of the file must be found.
pub fn index(data: &[u8]) {
    let content = indexed_file();
    let size = content.len() as u64;
    if let Ok(index) = Index::parse(data, size) {
        assert!(index.to_bytes() == data);
    }
    let mut old_file = tempfile::tempfile_in(scratch().path()).expect("there is room");
    old_file.write_all(&content).expect("there is room");
    let held = Arc::new(old_file.try_clone().expect("there is a descriptor"));
    let basis = Basis {
        is_in_place: data.last().is_some_and(|last| last % 2 == 0),
        must_match: data.last().is_some_and(|last| last % 4 == 0),
        old_files: vec![old_file],
        has_own_name: true,
    };
    let file =
        FileInfo { size: Some(size), ..FileInfo::new(Name::new(b"a").expect("it is valid")) };
    let Ok(mut matcher) = Matcher::new(data, &file, held, basis) else { return };

    let is_true_index = data == true_index(&content);
    let oti = Oti::with_block_length(Scheme::RaptorQ, size, 1000, 30).expect("it is valid");
    let layout = Layout { part: Default::default(), oti };
    for sbn in (0..oti.blocks()).map(Sbn) {
        let reused = loop {
            if let MatchResult::Block { block, .. } = matcher.advance(layout, sbn) {
                break block;
            }
        };
        assert_eq!(reused.symbols.len(), reused.block.symbols as usize);
        if is_true_index {
            assert!(!reused.symbols.contains(&SymbolMatch::Missing));
            assert!(content[reused.block.offset as usize..].starts_with(&reused.bytes));
        }
    }
}

/// A few chunks of noise, with a run of zeros among them.
pub(in crate::sim) fn indexed_file() -> Vec<u8> {
    let mut content = vec![0; 100_500];
    let mut rng = fastrand::Rng::with_seed(1);
    rng.fill(&mut content[..20_000]);
    rng.fill(&mut content[90_000..]);
    content
}

pub(in crate::sim) fn true_index(content: &[u8]) -> Vec<u8> {
    let chunk_size = ChunkSize::for_file(content.len() as u64);
    let mut index = Index::new(chunk_size);
    let mut chunker = Chunker::new(chunk_size, content.len() as u64);
    let read = |offset: u64, buffer: &mut [u8]| {
        std::io::Read::read_exact(&mut &content[offset as usize..], buffer)
    };
    while let Some(chunks) = chunker.next_chunks(read).ok().filter(|chunks| !chunks.is_empty()) {
        for chunk in chunks {
            index.push(chunk).expect("the file is short");
        }
    }
    index.to_bytes()
}
