//! One session's reports: what they have measured, when the next is due, and where it goes.

use std::net::SocketAddr;
use std::time::Duration;

use super::holdings::{CommandState, Holdings, placed};
use super::need_list::NeedList;
use super::reception::Reception;
use super::reporter::Reporter;
use super::timer::ReportTimer;
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::session::toi_map::ToiMap;
use crate::proto::receiver::transfer::Transfers;
use crate::wire::fdt::OfferInfo;
use crate::wire::report::{Detail, HostActivity, Placed, Standing};
use crate::wire::{Report, Tsi};

pub(crate) struct Feedback {
    /// The session's last accepted FDT came from here, so reports go here.
    address: SocketAddr,
    /// If the sender is dialled, this says which way is in use, and reports go back through that.
    way_in_use: Option<WayInUse>,
    pub(crate) reception: Reception,
    pub(crate) timer: ReportTimer,
}

#[derive(Clone, Copy)]
struct WayInUse {
    is_dialled: bool,
    from: SocketAddr,
}

/// How the session stands, which is what a report tells.
pub(crate) struct Subject<'a> {
    pub(crate) tsi: Tsi,
    pub(crate) offer: &'a OfferInfo,
    pub(crate) toi_map: &'a ToiMap,
    pub(crate) transfers: &'a Transfers,
    pub(crate) holdings: Holdings,
    pub(crate) command: CommandState,
    pub(crate) can_dial: bool,
    pub(crate) last_heard: Duration,
}

impl Feedback {
    pub(crate) fn new(address: SocketAddr, seed: u64) -> Self {
        Self {
            address,
            way_in_use: None,
            reception: Reception::default(),
            timer: ReportTimer::new(seed),
        }
    }

    pub(crate) fn set_address(&mut self, address: SocketAddr) {
        self.address = address;
    }

    /// Has reports go back the way that a packet has come. On another channel, the count starts afresh.
    pub(crate) fn use_way(&mut self, is_dialled: bool, from: SocketAddr) {
        let earlier = self.way_in_use.replace(WayInUse { is_dialled, from });
        if earlier.is_some_and(|way| way.is_dialled) != is_dialled {
            self.reception = Reception::default();
            self.timer.restart();
        }
    }

    /// Sends a report if one is due. Returns when the next is due.
    pub(crate) fn report(
        &mut self,
        now: Duration,
        subject: &Subject<'_>,
        reporter: &mut Reporter,
        out: &mut Outbox,
    ) -> Duration {
        let Subject { offer, holdings, command, .. } = subject;
        let condition = holdings.condition(offer, *command, reporter.leaving);
        let due = self.timer.due(now, offer, condition, subject.last_heard);
        if now < due {
            return due;
        }
        if let Some(id) = reporter.next_id(now) {
            let standing = Standing { id, condition, address: None };
            let local_drops = out.counters.local_drops as u16;
            let detail =
                offer.report_rate.map(|rate| self.detail(subject, standing, rate, local_drops));
            let total = offer.len().try_into().unwrap_or(u32::MAX);
            // To have all objects is to confirm, which must wait for the command.
            let most =
                if condition.state == HostActivity::Done { total } else { total.saturating_sub(1) };
            let report = Report {
                tsi: subject.tsi,
                revision: offer.revision,
                receiver: reporter.identity.number,
                have: (holdings.in_place as u32).min(most),
                total,
                host: reporter.identity.host.clone(),
                detail,
            };
            self.timer.handle_sent(now, id, report.to_bytes().len());
            out.send_report(self.way_in_use.map_or(self.address, |way| way.from), report);
        }
        self.timer.plan_next(now, offer, condition)
    }

    fn detail(
        &self,
        subject: &Subject<'_>,
        standing: Standing,
        report_rate: u64,
        local_drops: u16,
    ) -> Detail {
        let Subject { offer, toi_map, transfers, holdings, .. } = subject;
        let wants_more = !standing.condition.is_final();
        // A file does not count before the command for its delivery has succeeded.
        let tells_placed = offer.wants_placed && subject.command == CommandState::Succeeded;
        Detail {
            wants_carousel: wants_more && holdings.undescribed > 0,
            local_drops,
            follows_stream: holdings.stream_position.is_some(),
            can_dial: subject.can_dial,
            held_bytes: holdings.stream_position.unwrap_or(holdings.bytes),
            needs: if wants_more {
                NeedList::of(toi_map, offer, transfers, report_rate)
            } else {
                Vec::new()
            },
            standing: Some(standing),
            placed: if tells_placed {
                placed(toi_map, offer, transfers)
            } else {
                Placed::default()
            },
            ..self.reception.detail()
        }
    }
}
