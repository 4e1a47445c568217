//! Our codecs beside the `raptorq`, `reed-solomon-simd` and `raptor-code` crates, taking turns on one
//! thread.
//!
//! `cargo bench --bench codec -- WORD…` runs only the rows whose name has one of the words in it,
//! such as `K=2800`, `20%`, `RaptorQ`, `object` or `memory`.

mod blocks;
mod contenders;
mod memory;
mod objects;
mod timing;
mod trial;

/// This is just under the largest block by which glibc adjusts its threshold for mapping memory.
const LARGE_ALLOCATION: usize = 31 << 20;

/// The words on the command line that choose the rows.
struct Filter(Vec<String>);

impl Filter {
    fn wants(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|word| name.contains(word))
    }
}

fn main() {
    if memory::run_as_child() {
        return;
    }
    // glibc keeps freed memory only once it has seen a large block freed. Until then the peers,
    // which allocate for each symbol, would pay for page faults that later rows are spared.
    drop(std::hint::black_box(vec![0u8; LARGE_ALLOCATION]));
    let words = std::env::args().skip(1).filter(|word| !word.starts_with('-'));
    let filter = Filter(words.collect());

    println!("Medians in MB/s of source data, and the ratio to the first column");
    blocks::report(&filter);
    objects::report(&filter);
    if filter.wants("memory") {
        memory::report();
    }
}
