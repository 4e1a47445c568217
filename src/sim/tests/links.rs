//! Links that fail, and the hot folder's files that may be removed only once they have left.

use super::{MEGA, fixed, oti, repair, seconds};
use crate::base::units::Rate;
use crate::proto::sender::{Cause, Hop, RunKind, SourceRequest};
use crate::sim::lan::SENDER;
use crate::sim::receiver::{SimulatedReceiver, policy};
use crate::sim::sender::{LinkState, START, SimulatedSender, settings_with};

/// A sender with a receiver on each of its links.
struct Site {
    sender: SimulatedSender,
    hosts: Vec<SimulatedReceiver>,
    removals: usize,
}

impl Site {
    fn new(kind: RunKind, links: usize, bytes: usize) -> Self {
        let settings = settings_with(|policy| {
            policy.kind = kind;
            policy.rate = fixed(50);
            policy.repair = repair(1.0);
        });
        let mut sender = SimulatedSender::with_links(settings, links);
        sender.offer("a", oti(bytes), None);
        let hosts = (0..links).map(|_| SimulatedReceiver::new(policy(), false, START, 0)).collect();
        Self { sender, hosts, removals: 0 }
    }

    /// Runs for so many seconds, with the last link in this state.
    fn run(&mut self, last_link: LinkState, time: f64) {
        *self.sender.links.last_mut().unwrap() = last_link;
        let end = self.sender.now.elapsed + seconds(time);
        while let Some(packet) = self.sender.next_before(end) {
            let Hop::Link(link) = packet.hop else { unreachable!("it does not listen") };
            self.hosts[link].hear(packet.time, SENDER, packet.bytes);
        }
        let requests = std::iter::from_fn(|| self.sender.sender.poll_request());
        self.removals +=
            requests.filter(|request| matches!(request, SourceRequest::NoteSent(_))).count();
    }

    fn deliveries(&self) -> Vec<usize> {
        self.hosts.iter().map(|host| host.files.len()).collect()
    }

    fn is_complete(&mut self) -> bool {
        let SimulatedSender { sender, queues, now, .. } = &mut self.sender;
        assert!(queues.is_over(now.elapsed));
        sender.conclude(*now, Cause::RanOut, queues).is_complete
    }
}

const FILES: RunKind = RunKind::Files { is_update: false };
const HOT_FOLDER: RunKind = RunKind::HotFolder { removes_sources: true };

#[test]
fn what_a_dying_link_has_swallowed_is_sent_again_and_no_more_than_its_margin() {
    let mut site = Site::new(FILES, 1, 20_000_000);
    site.run(LinkState::Up, 1.0);
    site.run(LinkState::Dying, 1.0);
    site.run(LinkState::Down, 10.0);
    site.run(LinkState::Up, 10.0);
    assert!(site.deliveries() == [1] && site.is_complete());
    let totals = site.sender.queues.totals();
    let again = Rate::Bits(50 * MEGA).time(totals.total_bytes - totals.bytes);
    assert!((seconds(1.5)..seconds(1.7)).contains(&again), "{again:?}");
}

#[test]
fn a_command_waits_half_a_minute_for_its_only_link() {
    let mut site = Site::new(FILES, 1, 20_000_000);
    site.run(LinkState::Up, 1.0);
    site.run(LinkState::Down, 100.0);
    assert!(
        (seconds(31.0)..seconds(31.2)).contains(&site.sender.now.elapsed) && !site.is_complete()
    );
}

#[test]
fn a_link_that_is_down_holds_up_no_other_and_is_known_to_have_missed_packets() {
    let mut site = Site::new(FILES, 2, 50_000_000);
    site.run(LinkState::Down, 9.0);
    assert!(site.deliveries() == [1, 0] && site.sender.queues.has_gap(1) && !site.is_complete());
}

#[test]
fn a_hot_folders_file_is_removed_only_once_every_link_has_carried_it() {
    let mut site = Site::new(HOT_FOLDER, 2, 50_000_000);
    site.run(LinkState::Down, 60.0);
    assert_eq!((site.deliveries(), site.removals), (vec![1, 0], 0));
    // The link that is back first gets what is still kept for it, and then everything anew.
    site.run(LinkState::Up, 9.0);
    assert_eq!(site.removals, 0);
    site.run(LinkState::Up, 10.0);
    assert_eq!((site.deliveries(), site.removals), (vec![1, 1], 1));
}

#[test]
fn a_file_whose_last_packets_a_dying_link_has_swallowed_stays() {
    let mut site = Site::new(HOT_FOLDER, 1, 100_000);
    site.run(LinkState::Dying, 1.4);
    site.run(LinkState::Down, 60.0);
    assert_eq!((site.deliveries(), site.removals), (vec![0], 0));
    site.run(LinkState::Up, 3.0);
    assert_eq!((site.deliveries(), site.removals), (vec![1], 1));
}
