//! A sender with its source and its packetizer: what comes in is handed to the state machine, and
//! what comes out is made into packets, events and requests.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::agent::Agent;
use super::config::{Config, Steering, Way};
use super::inbox::{Inputs, SessionInput};
use super::packetizer::{Packetizer, Resources};
use super::route::{GroupChannels, Route};
use crate::auth::{Opener, SEAL_OVERHEAD, Sealer};
use crate::base::error::{Error, ErrorKind};
use crate::base::time::Now;
use crate::base::{Role, lock, random};
use crate::event::{Caller, SendEvent, SendStatus};
use crate::net::listen_socket::ListenSocket;
use crate::net::{interface, ip_overhead, link_overhead};
use crate::proto::sender::{
    Cause, Change, Conclusion, Origin, RateChoice, SendQueues, Sender, SentTotals, Settings,
    SignatureRequest,
};
use crate::source;
use crate::source::{Input, SharedRate, Source};
use crate::wire::Tsi;
use crate::wire::dial::Message;

/// At most this many inputs are taken between two batches, so that neither a large tree nor a flood
/// delays one.
const INPUTS_PER_BATCH: usize = 1000;
/// The status is written at most this often, and takes at most one part in so many of the time.
const STATUS_INTERVAL: Duration = Duration::from_millis(100);
const STATUS_TIME_DIVISOR: u32 = 50;
/// The host's own addresses are listed anew after this long.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(1);

/// How things stood when a run ended.
pub(super) struct Ending {
    pub(super) cause: Cause,
    pub(super) conclusion: Conclusion,
    /// This names a link that is down or has missed packets.
    pub(super) link_failure: Option<Error>,
}

pub(super) struct Session {
    pub(super) sender: Sender,
    pub(super) packetizer: Packetizer,
    pub(super) failure: Option<Error>,
    source: Source,
    /// It is started when it is first needed.
    agent: Option<Agent>,
    role: Role,
    source_rate: SharedRate,
    inputs: Inputs,
    opener: Option<Opener>,
    /// Hellos are answered through this.
    listener: Option<Arc<ListenSocket>>,
    own_addresses: Vec<IpAddr>,
    next_address_listing: Duration,
    next_status: Duration,
    caller: Caller<SendEvent, SendStatus>,
}

impl Session {
    /// Starts the source's threads. Returns the session with its send queues.
    pub(super) fn start(
        config: &Config,
        route: Route,
        listener: Option<Arc<ListenSocket>>,
        inputs: Inputs,
        now: Now,
        caller: &Caller<SendEvent, SendStatus>,
    ) -> Result<(Self, SendQueues), Error> {
        let addresses = route
            .groups
            .iter()
            .map(|group| group.0)
            .chain(config.destination.listen)
            .map(|address| address.ip());
        let channels = GroupChannels::new(&config.policy, &route.groups);
        let widest = addresses
            .max_by_key(|&address| ip_overhead(address))
            .expect("there is a group or a listening port");
        let seal_overhead = if config.secret.is_some() { SEAL_OVERHEAD } else { 0 };
        let settings = Settings {
            policy: config.policy,
            hosts: config.hosts.clone(),
            channels: channels.kinds(),
            cookie_key: random(),
            tsi: Tsi(u32::from_ne_bytes(random()).into()),
            packet_size: route.mtu - ip_overhead(widest) - seal_overhead,
            packet_overhead: link_overhead(widest) + seal_overhead,
            link_speed: route.speed,
            key: config.key.clone(),
            seed: u64::from_ne_bytes(random()),
        };
        let profile = settings.profile();
        let rate = settings.rate_policy().initial_rate();
        for (group, interface) in route.open_links {
            caller.emit(SendEvent::Sending {
                group: group.0,
                interface,
                bits_per_second: rate.bits(),
                is_auto: matches!(config.policy.rate, RateChoice::Auto { .. }),
                scheme: config.policy.coding.scheme,
                symbol_size: profile.symbol_size,
            });
        }

        let source_settings = source::Settings {
            policy: config.policy,
            profile,
            settle: if let Input::HotFolder { settle, .. } = config.input { settle } else { None },
            is_capture: matches!(config.destination.way, Way::Capture(_)),
        };
        let source_rate = SharedRate::default();
        source_rate.set(rate);
        let inbox = inputs.inbox();
        let changes = Arc::new(move |change| inbox.send(SessionInput::Change(change)));
        let outbox = source::Outbox::new(changes, caller.observer.clone(), caller.status.clone());
        let resources = Resources {
            memory: config.memory,
            prefetches: true,
            sealer: config.secret.map(Sealer::new),
        };
        let links: Vec<_> = route.groups.iter().map(|&group| channels.channel_of(group)).collect();
        let queues = SendQueues::new(&settings, &links, link_overhead(widest));
        let session = Self {
            packetizer: Packetizer::new(&settings, resources).map_err(Error::thread)?,
            source: Source::start(
                &config.input,
                config.selection.clone(),
                source_settings,
                source_rate.clone(),
                outbox,
            )?,
            sender: Sender::new(settings, now),
            source_rate,
            inputs,
            opener: Opener::new(config.secret.as_slice()),
            listener,
            failure: None,
            agent: None,
            role: config.policy.role,
            own_addresses: Vec::new(),
            next_address_listing: Duration::ZERO,
            next_status: Duration::ZERO,
            caller: caller.clone(),
        };
        Ok((session, queues))
    }

    /// Waits for an input for up to this long.
    pub(super) fn await_input(&self, time: Duration) -> Option<SessionInput> {
        self.inputs.wait(time)
    }

    /// Handles this input and those that wait behind it. Returns the cause if one ends the run.
    pub(super) fn handle_inputs(&mut self, now: Now, first: SessionInput) -> Option<Cause> {
        let inputs: Vec<SessionInput> = self.inputs.waiting().take(INPUTS_PER_BATCH).collect();
        for input in std::iter::once(first).chain(inputs) {
            match input {
                SessionInput::Change(change) => self.handle_change(change),
                SessionInput::Datagram { origin, datagram } => {
                    self.handle_datagram(now, origin, &datagram)
                }
                SessionInput::Steer(steering) => self.steer(&steering),
                SessionInput::Signature(instance, signature) => {
                    self.sender.handle_signature(instance, signature)
                }
                SessionInput::Failure(error) => self.failure = Some(error),
                SessionInput::Room => {}
                SessionInput::End(cause) => return Some(cause),
            }
        }
        None
    }

    pub(super) fn steer(&mut self, steering: &Steering) {
        let Config { hosts, key, secret, .. } = steering.config.clone();
        self.sender.reconfigure(steering.policy(), hosts, key);
        self.sender.set_paused(steering.is_paused);
        self.packetizer.set_secret(secret);
        self.opener = Opener::new(secret.as_slice());
        self.next_status = Duration::ZERO;
    }

    fn request_signature(&mut self, request: SignatureRequest) {
        let start = || Agent::start(self.role, self.inputs.inbox(), self.caller.observer.clone());
        match self.agent.take().map_or_else(start, Ok) {
            Ok(agent) => self.agent.insert(agent).request(request),
            Err(error) => self.failure = Some(Error::thread(error)),
        }
    }

    fn handle_change(&mut self, change: Change) {
        // After each scan, the source may have accepted the files that could not be read.
        if matches!(change, Change::Whole(_)) {
            let readable = self
                .sender
                .unreadable_items()
                .filter(|(_, content)| content.read_at(0, &mut []).is_ok());
            for item in readable.map(|(item, _)| item).collect::<Vec<_>>() {
                self.sender.handle_change(Change::Readable(item));
            }
        }
        self.sender.handle_change(change);
        if self.sender.is_out_of_tois() {
            self.failure = Some(Error::new(
                ErrorKind::System,
                "this run has used up its numbers for files; start it again",
            ));
        }
    }

    fn handle_datagram(&mut self, now: Now, origin: Origin, datagram: &[u8]) {
        self.inputs.note_datagram_read();
        let is_local = self.is_own_address(now.elapsed, origin.address());
        let answer =
            self.sender.handle_datagram(now, origin, is_local, datagram, self.opener.as_mut());
        if let (Some(answer), Origin::Listener(peer), Some(socket)) =
            (answer, origin, &self.listener)
        {
            // A hello whose answer is lost comes again.
            let _ = socket.try_send(&Message::Answer(answer).to_bytes(), peer);
        }
    }

    fn is_own_address(&mut self, now: Duration, address: IpAddr) -> bool {
        if now >= self.next_address_listing {
            self.next_address_listing = now + ADDRESS_LIFETIME;
            let interfaces = interface::list().unwrap_or_default();
            self.own_addresses =
                interfaces.into_iter().flat_map(|interface| interface.addresses).collect();
        }
        address.is_loopback() || self.own_addresses.contains(&address)
    }

    /// Passes on what the sender has to say. Returns how long it is until the status is due, if it
    /// could not be written now.
    pub(super) fn dispatch(&mut self, now: Duration) -> Duration {
        self.source_rate.set(self.sender.rate());
        self.packetizer.follow_objects(&mut self.sender);
        while let Some(request) = self.sender.poll_request() {
            self.source.handle_request(request);
        }
        while let Some(request) = self.sender.poll_signature_request() {
            self.request_signature(request);
        }
        while let Some(event) = self.sender.poll_event() {
            self.caller.emit(event);
        }
        if now < self.next_status {
            return self.next_status - now;
        }
        let start = Instant::now();
        self.sender.write_status(&mut lock(&self.caller.status));
        self.next_status = now + STATUS_INTERVAL.max(start.elapsed() * STATUS_TIME_DIVISOR);
        Duration::MAX
    }

    /// Ends the run, and leaves only the close packets in the queues.
    pub(super) fn conclude(
        &mut self,
        now: Now,
        cause: Cause,
        queues: &mut SendQueues,
    ) -> Conclusion {
        let conclusion = self.sender.conclude(now, cause, queues);
        queues.hurry(now.elapsed);
        for channel in queues.channels() {
            while self
                .packetizer
                .make_batch(&mut self.sender, channel, now)
                .enqueue(now.elapsed, channel, queues)
                .is_zero()
            {}
        }
        conclusion
    }

    /// Says what remains to be said, and stops the source.
    pub(super) fn finish(mut self, now: Duration) {
        self.next_status = Duration::ZERO;
        self.dispatch(now);
        self.source.finish();
    }
}

pub(super) fn finished_event(totals: SentTotals, time: Duration) -> SendEvent {
    let SentTotals { packets, bytes, total_bytes } = totals;
    SendEvent::Finished { packets, bytes, total_bytes, time }
}
