//! Passing on what senders say of their records, once it can no longer change whether a file arrives.

use std::time::Duration;

use super::ids::SessionId;
use super::outbox::Outbox;
use super::record_news::{NewsContent, NewsSource, RecordNews};
use super::session::{Instance, Session};
use super::transfer::{Transfer, Transfers};
use crate::base::time::Now;

/// The packets that came before some news have been dealt with after this long.
const GRACE: Duration = Duration::from_secs(2);

/// News beyond this much is dropped, and its sender will repeat it.
const MAX_WAITING_ENTRIES: usize = 65_536;

/// The names in the news that waits take at most this much.
const MAX_WAITING_NAME_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Records {
    waiting: Vec<Waiting>,
    name_bytes: usize,
}

struct Waiting {
    news: RecordNews,
    due: Duration,
    /// No transfer that is younger than this one can have the entry's file.
    last_transfer: u64,
}

fn name_bytes(news: &RecordNews) -> usize {
    if let NewsContent::Entry(entry) = &news.content { entry.name.as_bytes().len() } else { 0 }
}

impl Records {
    /// Takes the record's page out of an FDT instance, and notes how far the record has come.
    pub(super) fn handle_instance(
        &mut self,
        now: Now,
        session: SessionId,
        instance: &mut Instance,
        transfers: &Transfers,
    ) {
        let mark = instance
            .fdt
            .offer
            .as_ref()
            .and_then(|offer| offer.record)
            .map(|mark| (mark.id, NewsContent::Mark(mark)));
        let entries = instance.fdt.record_page.take().into_iter().flat_map(|page| {
            page.entries.into_iter().map(move |entry| (page.id, NewsContent::Entry(entry)))
        });
        for (record, content) in entries.chain(mark) {
            let source = NewsSource {
                record,
                sender: session.source,
                signer: instance.arrival.signer,
                heard: now.wall,
                sender_time: instance.arrival.sender_time,
            };
            self.add(now.elapsed, RecordNews { source, content }, transfers);
        }
    }

    /// Notes that a sender has closed its session, if it keeps a record.
    pub(super) fn handle_close(&mut self, now: Now, session: &Session, transfers: &Transfers) {
        let Some(mark) = session.offer().and_then(|offer| offer.record) else { return };
        let source = NewsSource {
            record: mark.id,
            sender: session.id().source,
            signer: session.signer(),
            heard: now.wall,
            sender_time: None,
        };
        self.add(now.elapsed, RecordNews { source, content: NewsContent::Closed }, transfers);
    }

    fn add(&mut self, now: Duration, news: RecordNews, transfers: &Transfers) {
        if self.waiting.len() < MAX_WAITING_ENTRIES && self.name_bytes < MAX_WAITING_NAME_BYTES {
            self.name_bytes += name_bytes(&news);
            self.waiting.push(Waiting {
                news,
                due: now + GRACE,
                last_transfer: transfers.last_serial(),
            });
        }
    }

    /// Passes on the news that has waited long enough, but no entry whose file may still be put in place.
    pub(super) fn release(&mut self, now: Duration, transfers: &Transfers, out: &mut Outbox) {
        if self.waiting.is_empty() {
            return;
        }
        let is_finishing = |transfer: &&Transfer| {
            transfer.is_busy() && (!transfer.lacks_bytes() || transfer.is_comparing())
        };
        let finishing: Vec<&Transfer> = transfers.iter().filter(is_finishing).collect();
        let is_due = |waiting: &mut Waiting| {
            let may_bring = |transfer: &&Transfer| match &waiting.news.content {
                NewsContent::Entry(_) if transfer.file().is_bundle() => {
                    transfer.attempt().serial() <= waiting.last_transfer
                }
                NewsContent::Entry(entry) => transfer.file().name == entry.name,
                NewsContent::Mark(_) | NewsContent::Closed => false,
            };
            now >= waiting.due && !finishing.iter().any(may_bring)
        };
        let due: Vec<RecordNews> =
            self.waiting.extract_if(.., is_due).map(|waiting| waiting.news).collect();
        self.name_bytes -= due.iter().map(name_bytes).sum::<usize>();
        if !due.is_empty() {
            out.audit(due);
        }
    }
}
