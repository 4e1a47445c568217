//! A report as it reaches the sender: who it is from, and what it shows of its channel.

use std::net::IpAddr;
use std::time::Duration;

use super::receiver::{Heard, ReceiverId};
use crate::auth::{Opener, sealer_id};
use crate::base::digest::Tag;
use crate::proto::sender::channel::Channel;
use crate::proto::sender::destination::ChannelId;
use crate::proto::sender::settings::DEFAULT_RATE;
use crate::wire::Report;
use crate::wire::report::{RunId, report_interval};

/// Until its first samples, a path gets this many bits in a round trip, if the channel's rate is higher.
const INITIAL_WINDOW_BITS: f64 = 8e6;
/// A dialled channel may cross any network, so it starts with ten packets a round trip (RFC 9002 §7.2).
const DIALLED_WINDOW_BITS: f64 = 10.0 * 8.0 * 1280.0;
/// A first report may have waited for its timer, so no more than this is taken for its round trip (RFC 9002 §6.2.2).
const MAX_INITIAL_ROUND_TRIP: Duration = Duration::from_millis(333);
/// A report counts for a dialled channel only if it names a packet that left there within this time.
const RECENT: Duration = Duration::from_secs(10);

/// A report that has been unsealed and parsed.
pub(crate) struct IncomingReport {
    pub(crate) channel: ChannelId,
    pub(crate) from: IpAddr,
    /// Whether that is an address of the sender's own host.
    pub(crate) is_local: bool,
    /// If it was sealed, this is the same for all that one run of a receiver seals.
    pub(crate) sealer: Option<u64>,
    pub(crate) report: Report,
    /// Its length in bytes, which tells when the next is due.
    pub(crate) length: usize,
}

impl IncomingReport {
    /// Returns nothing unless the datagram is a report, and is sealed if there is a secret.
    pub(crate) fn open(
        channel: ChannelId,
        from: IpAddr,
        is_local: bool,
        datagram: &[u8],
        opener: Option<&mut Opener>,
    ) -> Option<Self> {
        let mut datagram = datagram.to_vec();
        let sealer = opener.as_ref().and_then(|_| sealer_id(&datagram));
        let plain = match opener {
            Some(opener) => opener.open(&mut datagram)?.packet,
            None => 0..datagram.len(),
        };
        let length = plain.len();
        Some(Self {
            channel,
            from,
            is_local,
            sealer,
            report: Report::parse(&datagram[plain])?,
            length,
        })
    }

    /// Sets the report beside its channel's log. Each receiver may use `report_rate` for its reports.
    pub(super) fn into_heard(
        self,
        now: Duration,
        link_time: Duration,
        channel: &Channel,
        report_rate: u64,
    ) -> Heard {
        let is_dialled = channel.kind().is_dialled();
        let sent_packets = channel.sent_packets();
        let departure = self
            .report
            .detail
            .as_ref()
            .and_then(|detail| sent_packets.find_departure(detail.sequence))
            .filter(|departure| !is_dialled || link_time < departure.time + RECENT);
        let round_trip =
            departure.map_or(Duration::ZERO, |departure| link_time.saturating_sub(departure.time));
        let initial_limit = if is_dialled {
            (DIALLED_WINDOW_BITS / round_trip.min(MAX_INITIAL_ROUND_TRIP).as_secs_f64())
                .min(DEFAULT_RATE.nominal() as f64)
        } else {
            (INITIAL_WINDOW_BITS / round_trip.as_secs_f64()).min(channel.rate().nominal() as f64)
        };
        Heard {
            now,
            link_time,
            address: self.address(),
            channel: (!is_dialled || departure.is_some()).then_some(self.channel),
            initial_limit,
            departure,
            last_number: sent_packets.last_departure().number,
            interval: report_interval(self.length, report_rate),
            report: self.report,
        }
    }

    pub(super) fn receiver_id(&self) -> ReceiverId {
        // Receivers of version 0.1.0 do not name their runs.
        let of_address =
            || u128::from_be_bytes(Tag::of(&[self.from.to_string().as_bytes()]).0) as u64;
        let run = match self.report.standing() {
            Some(standing) => standing.id.run,
            None => RunId(self.sealer.unwrap_or_else(of_address)),
        };
        ReceiverId { number: self.report.receiver, run }
    }

    /// Anyone can send a copy of a sealed report, so its own word for its address is the better one.
    fn address(&self) -> IpAddr {
        self.sealer
            .and(self.report.standing())
            .and_then(|standing| standing.address)
            .unwrap_or(self.from)
    }
}
