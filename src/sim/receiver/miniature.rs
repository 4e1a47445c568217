//! Shrinking a download to one byte a symbol, for simulations that carry no payloads.
//!
//! Whether a block decodes depends only on its ESIs. So the miniature is written and decoded by the
//! same code and after the same packets as the file would be, at a thousandth of the cost.

use bytes::Bytes;

use crate::fec::Oti;
use crate::proto::receiver::{Layout, Record, Request};

/// Makes the request one for the miniature, which has no content to hash or to deliver.
pub(super) fn shrink(request: &mut Request) {
    match request {
        Request::Write(symbol) => {
            shrink_layout(&mut symbol.layout);
            symbol.block = symbol.layout.oti.block(symbol.sbn.0).expect("the blocks are the same");
            symbol.bytes = Bytes::from_static(&[0]);
        }
        Request::Record(Record::Object(layout)) => shrink_layout(layout),
        Request::Decode(decode) => shrink_layout(&mut decode.layout),
        Request::Hash { end } => *end = 0,
        Request::Deliver { size, file } => {
            *size = 0;
            file.info.sha256 = None;
        }
        _ => {}
    }
}

fn shrink_layout(layout: &mut Layout) {
    let oti = layout.oti;
    layout.oti = Oti::new(oti.scheme(), oti.source_symbols(), 1, oti.blocks(), 1, 1)
        .expect("the symbols and blocks are as many as before");
}
