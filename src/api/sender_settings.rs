//! A sender's settings as they were given, the mistakes that they can hold, and the config that
//! they stand for. Nothing below this sees them.

use std::io::Read;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::excludes::{self, Exclude};
use super::first_mistake::{check_destination, refuse_conflicts, refuse_if};
use super::hosts::{self, HostSource};
use super::sign_key::{self, PassphrasePrompt};
use crate::auth::load_secrets;
use crate::base::Role;
use crate::base::error::Error;
use crate::base::handover::Handover;
use crate::base::units::{Percent, Rate};
use crate::fec::Scheme;
use crate::net::Endpoint;
use crate::net::send_socket::Marking;
use crate::proto::sender::{
    BlockOrder, CodingChoice, Patience, Policy, RateChoice, Repair, RunKind, StreamLimits, Until,
};
use crate::send::{Destination, MIN_MTU, Way};
use crate::source::{
    Basis, Disposal, Input, MemoryFile, Reader, Root, Selection, cannot_send, check_archive,
};
use crate::wire::fdt::Dialect;
use crate::{send, source};

const DEFAULT_MEMORY: u64 = 512 << 20;
/// A stream with no way back gets enough repair for nearly 20% of loss.
const DEFAULT_STREAM_REPAIR_PERCENT: f64 = 25.0;
/// A host may well stall for some seconds, as when a disk spins up, but hardly for this long.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(60);
/// This is zstd's own default.
pub(super) const DEFAULT_COMPRESSION_LEVEL: u8 = 3;
/// The levels above this one gain only by windows that are larger than a frame.
const MAX_COMPRESSION_LEVEL: u8 = 19;
/// A sender keeps track of this many receivers that it waits for.
const MAX_EXPECTED: u32 = 100_000;
/// Sizes below these are most likely numbers whose unit was forgotten.
const MIN_MEMORY: u64 = 1 << 20;
const MIN_PART_SIZE: u64 = 64 << 10;

#[derive(Debug, Clone, Default)]
pub(super) struct SenderSettings {
    pub(super) paths: Vec<PathBuf>,
    pub(super) memory_files: Vec<MemoryFile>,
    pub(super) reader: Option<Handover<Box<dyn Read + Send>>>,
    pub(super) reader_label: &'static str,
    pub(super) reader_size: Option<u64>,
    pub(super) name: Option<PathBuf>,
    pub(super) watch: Option<PathBuf>,
    pub(super) settle: Option<Duration>,
    pub(super) move_sent: Option<PathBuf>,
    pub(super) delete_sent: bool,
    pub(super) state: Option<PathBuf>,
    pub(super) resend_for: Option<Duration>,
    pub(super) since: Option<PathBuf>,
    pub(super) excludes: Vec<Exclude>,
    pub(super) hidden: bool,
    pub(super) copy_links: bool,
    pub(super) dry_run: bool,
    pub(super) stream: bool,
    pub(super) wait: Option<Duration>,
    pub(super) drop_after: Option<Duration>,
    pub(super) groups: Vec<Endpoint>,
    pub(super) listen: Option<SocketAddr>,
    pub(super) interfaces: Vec<String>,
    pub(super) pcap: Option<PathBuf>,
    pub(super) ttl: Option<u8>,
    pub(super) dscp: u8,
    pub(super) mtu: Option<u16>,
    pub(super) rate: Option<RateChoice>,
    pub(super) min_rate: Option<Rate>,
    pub(super) max_rate: Option<Rate>,
    pub(super) idle_rate: Option<Rate>,
    pub(super) repair: Option<Percent>,
    pub(super) repair_only: bool,
    pub(super) expect: Option<u32>,
    pub(super) host_sources: Option<Vec<HostSource>>,
    pub(super) duration: Option<Duration>,
    pub(super) scheme: Option<Scheme>,
    pub(super) order: Option<BlockOrder>,
    pub(super) compat: bool,
    pub(super) compression_level: Option<u8>,
    pub(super) part_size: Option<u64>,
    pub(super) memory: Option<u64>,
    pub(super) sign_key: Option<PathBuf>,
    pub(super) secret: Option<PathBuf>,
    pub(super) passphrase_prompt: Option<PassphrasePrompt>,
    pub(super) on_demand: bool,
    pub(super) is_service: bool,
}

impl SenderSettings {
    pub(super) fn into_config(mut self) -> Result<send::Config, Error> {
        let hosts = self.host_sources.as_deref().map(hosts::load).transpose()?;
        if let Some(hosts) = &hosts {
            refuse_conflicts(
                "hosts",
                &[(self.expect.is_some(), "--expect"), (self.pcap.is_some(), "--pcap")],
            )?;
            self.expect = Some(hosts.entries().len().try_into().unwrap_or(u32::MAX));
        }
        self.check_input()?;
        self.check_capture()?;
        self.check_removal()?;
        self.check_rates()?;
        self.check_stream()?;
        self.check_update()?;
        self.check_compression()?;
        self.check_demand()?;
        self.check_listening()?;
        self.check_numbers()?;
        let input = self.input()?;
        self.check_host(&input)?;
        let key = self
            .sign_key
            .as_ref()
            .map(|path| sign_key::load(path, self.passphrase_prompt))
            .transpose()?;
        Ok(send::Config {
            input,
            selection: Selection {
                excludes: excludes::load(&self.excludes)?,
                takes_hidden: self.hidden,
                follows_links: self.copy_links,
            },
            is_dry_run: self.dry_run,
            policy: self.policy(),
            hosts,
            memory: self.memory(),
            key: key.map(Arc::new),
            secret: load_secrets(&self.secret)?.pop(),
            destination: Destination {
                groups: self.groups,
                listen: self.listen,
                way: self.pcap.map_or(Way::Interfaces(self.interfaces), Way::Capture),
                marking: Marking { ttl: self.ttl, dscp: self.dscp },
                mtu: self.mtu,
            },
        })
    }

    fn memory(&self) -> u64 {
        self.memory.unwrap_or(DEFAULT_MEMORY)
    }

    fn is_rate_auto(&self) -> bool {
        matches!(self.rate, Some(RateChoice::Auto { .. }))
    }

    /// How many paths and readers there are.
    fn input_count(&self) -> usize {
        self.paths.len() + usize::from(self.reader.is_some())
    }

    fn input(&self) -> Result<Input, Error> {
        if let Some(folder) = &self.watch {
            let path = std::path::absolute(folder)
                .map_err(|error| cannot_send(folder, &error).blaming("watch"))?;
            let disposal = self
                .move_sent
                .clone()
                .map(Disposal::Move)
                .or(self.delete_sent.then_some(Disposal::Delete));
            let state = self
                .state
                .clone()
                .or_else(source::record::default_state)
                .filter(|state| !source::is_within(state, &path));
            refuse_if(
                self.state.is_some() && state.is_none(),
                "state",
                "--state is in the hot folder; give a directory outside it",
            )?;
            return Ok(Input::HotFolder { path, settle: self.settle, disposal, state });
        }
        let name = self.name.as_deref();
        if let Some(reader) = self.reader.clone() {
            let reader =
                Reader::Given { reader, label: self.reader_label, expected_size: self.reader_size };
            return Ok(Input::Reader { name: Root::new("-".into(), name)?.name, reader });
        }
        let roots: Vec<Root> = self
            .paths
            .iter()
            .map(|path| Root::new(path.clone(), name))
            .collect::<Result<_, _>>()?;
        match &roots[..] {
            [Root { path, name }] if self.stream => {
                Ok(Input::Reader { name: name.clone(), reader: Reader::Path(path.clone()) })
            }
            _ => Input::of_paths(roots, self.memory_files.clone(), self.since.clone()),
        }
    }

    fn policy(&self) -> Policy {
        let is_one_way = self.expect.is_none();
        let kind = if self.stream {
            RunKind::Stream(StreamLimits::new(self.memory(), is_one_way))
        } else if self.watch.is_some() {
            RunKind::HotFolder { removes_sources: self.move_sent.is_some() || self.delete_sent }
        } else {
            RunKind::Files { is_update: self.since.is_some() }
        };
        let default_repair =
            Percent::new(DEFAULT_STREAM_REPAIR_PERCENT).ok().filter(|_| self.stream && is_one_way);
        let default_order = if self.compat || self.stream {
            BlockOrder::Sequential
        } else {
            BlockOrder::Interleaved
        };
        Policy {
            kind,
            resend_time: self.resend_for.unwrap_or_default(),
            repair: self.repair.or(default_repair).map_or(Repair::Endless, Repair::Limited),
            rate: match self.rate {
                Some(RateChoice::Auto { .. }) => {
                    RateChoice::Auto { min: self.min_rate, max: self.max_rate }
                }
                other => other.unwrap_or(RateChoice::Default),
            },
            idle_rate: self.idle_rate,
            until: Until {
                expected: self.expect,
                duration: self.duration,
                patience: self.patience(),
            },
            coding: CodingChoice {
                scheme: self.scheme.unwrap_or(Scheme::RaptorQ),
                order: self.order.unwrap_or(default_order),
                dialect: if self.compat { Dialect::Of2005 } else { Dialect::Rfc6726 },
                part_size: self.part_size,
                is_repair_only: self.repair_only,
                compression_level: self.compression_level,
            },
            role: if self.is_service { Role::Service } else { Role::Command },
            is_on_demand: self.on_demand,
            listens: self.listen.is_some(),
            had_feedback: false,
        }
    }

    fn patience(&self) -> Option<Patience> {
        let is_listed = self.host_sources.is_some();
        let is_asked_for =
            is_listed || self.stream || self.wait.is_some() || self.drop_after.is_some();
        // A stream cannot be joined late, so it does not start without a count that it was given.
        let default_wait = if self.stream && !is_listed { Duration::MAX } else { DEFAULT_PATIENCE };
        (is_asked_for && self.expect.is_some() && self.watch.is_none() && !self.on_demand).then(
            || Patience {
                wait: self.wait.unwrap_or(default_wait),
                drop_after: self.drop_after.unwrap_or(DEFAULT_PATIENCE),
            },
        )
    }

    fn check_input(&self) -> Result<(), Error> {
        let has_files = self.input_count() > 0 || !self.memory_files.is_empty();
        let is_hot_folder = self.watch.is_some();
        refuse_if(
            self.reader_size.is_some() && self.reader.is_none(),
            "reader_size",
            "a reader's size needs a reader; give `reader`",
        )?;
        refuse_if(
            !has_files && !is_hot_folder,
            "paths",
            "there is nothing to send; give `paths` or `watch`",
        )?;
        refuse_if(has_files && is_hot_folder, "watch", "give paths or `watch`, not both")?;
        refuse_if(
            self.settle.is_some() && !is_hot_folder,
            "settle",
            "--settle is for a hot folder; give --watch",
        )?;
        refuse_if(
            self.state.is_some() && !is_hot_folder,
            "state",
            "--state is for a hot folder; give --watch",
        )?;
        refuse_if(
            self.resend_for.is_some() && (!is_hot_folder || self.repair.is_none()),
            "resend-for",
            "--resend-for is for a hot folder whose repair is limited; give --watch and --repair",
        )?;
        refuse_if(
            self.hidden && !is_hot_folder,
            "hidden",
            "--hidden is for a hot folder; a tree is sent with all its names",
        )?;
        refuse_if(
            self.name.is_some() && self.input_count() != 1,
            "name",
            "--name needs exactly one path",
        )?;
        let is_reader_alone = self.name.is_some() && self.memory_files.is_empty();
        let message = format!("{} needs a name; give --name, and no other path", self.reader_label);
        refuse_if(self.reader.is_some() && !is_reader_alone, "paths", message)
    }

    fn check_capture(&self) -> Result<(), Error> {
        if self.pcap.is_none() {
            return Ok(());
        }
        refuse_if(
            self.repair.is_none() && self.duration.is_none(),
            "pcap",
            "--pcap would never end; give --repair or --duration",
        )?;
        refuse_if(self.expect.is_some(), "pcap", "--pcap hears no reports; leave out --expect")?;
        refuse_if(self.is_rate_auto(), "rate", "--pcap hears no reports; give --rate a number")?;
        refuse_if(
            self.watch.is_some(),
            "pcap",
            "--pcap cannot wait for files; give the directory as a path",
        )
    }

    fn check_removal(&self) -> Result<(), Error> {
        let key = match &self.move_sent {
            None if !self.delete_sent => return Ok(()),
            None => "delete-sent",
            Some(directory) => {
                refuse_if(
                    self.delete_sent,
                    "move-sent",
                    "give --move-sent or --delete-sent, not both",
                )?;
                refuse_if(
                    directory.as_os_str().is_empty(),
                    "move-sent",
                    "--move-sent needs a directory",
                )?;
                "move-sent"
            }
        };
        refuse_if(self.watch.is_none(), key, format!("--{key} is for a hot folder; give --watch"))?;
        refuse_conflicts(key, &[(self.copy_links, "--copy-links")])?;
        let message = format!(
            "--{key} cannot tell when a file is sent, as repair is endless; give --repair or --expect"
        );
        refuse_if(self.repair.is_none() && self.expect.is_none(), key, message)
    }

    fn check_rates(&self) -> Result<(), Error> {
        let is_fixed = !self.is_rate_auto();
        refuse_if(
            is_fixed && self.min_rate.is_some(),
            "min-rate",
            "--min-rate is for --rate auto; give that too, or leave it out",
        )?;
        refuse_if(
            is_fixed && self.max_rate.is_some(),
            "max-rate",
            "--max-rate is for --rate auto; give that too, or give the rate with --rate",
        )?;
        let max = self.max_rate.and_then(Rate::bits).unwrap_or(u64::MAX);
        let is_min_too_large =
            self.min_rate.is_some_and(|min| min.bits().is_none_or(|min| min > max));
        refuse_if(
            is_min_too_large,
            "min-rate",
            "--min-rate must be a number that is no larger than --max-rate",
        )?;
        refuse_if(
            self.idle_rate.is_some() && self.expect.is_none() && !self.on_demand,
            "idle-rate",
            "--idle-rate needs --expect or --hosts, which tell when every receiver has been heard",
        )
    }

    fn check_stream(&self) -> Result<(), Error> {
        for (setting, time) in [("wait", self.wait), ("drop-after", self.drop_after)] {
            let message =
                format!("--{setting} is for hosts that are waited for; give --hosts or --expect");
            refuse_if(time.is_some() && self.expect.is_none(), setting, message)?;
            let message = format!("a hot folder gives up on nobody; leave out --{setting}");
            refuse_if(time.is_some() && self.watch.is_some(), setting, message)?;
        }
        if !self.stream {
            return Ok(());
        }
        refuse_if(
            self.input_count() != 1 || !self.memory_files.is_empty(),
            "stream",
            "--stream needs exactly one path, or `-`",
        )?;
        refuse_conflicts(
            "stream",
            &[
                (self.pcap.is_some(), "--pcap"),
                (self.compat, "--compat"),
                (self.part_size.is_some(), "--part-size"),
                (self.order == Some(BlockOrder::Interleaved), "--order interleaved"),
                (self.repair.is_some() && self.expect.is_some(), "both --repair and --expect"),
            ],
        )
    }

    fn check_compression(&self) -> Result<(), Error> {
        let Some(level) = self.compression_level else { return Ok(()) };
        refuse_conflicts(
            "compress",
            &[(self.since.is_some(), "--since"), (self.compat, "--compat")],
        )?;
        let message = format!("--compress takes a level from 1 to {MAX_COMPRESSION_LEVEL}");
        refuse_if(!(1..=MAX_COMPRESSION_LEVEL).contains(&level), "compress", message)
    }

    fn check_update(&self) -> Result<(), Error> {
        let has_no_code = self.scheme == Some(Scheme::NoCode);
        if self.since.is_some() {
            refuse_conflicts(
                "since",
                &[
                    (self.watch.is_some(), "--watch"),
                    (self.stream, "--stream"),
                    (self.reader.is_some(), self.reader_label),
                    (self.compat, "--compat"),
                    (has_no_code, "--fec none"),
                    (self.repair_only, "--repair-only"),
                ],
            )?;
        }
        if self.repair_only {
            refuse_conflicts(
                "repair-only",
                &[(has_no_code, "--fec none"), (self.stream, "--stream")],
            )?;
        }
        Ok(())
    }

    fn check_demand(&self) -> Result<(), Error> {
        if !self.on_demand {
            return Ok(());
        }
        refuse_conflicts(
            "on-demand",
            &[
                (self.repair.is_some(), "--repair"),
                (self.stream, "--stream"),
                (self.pcap.is_some(), "--pcap"),
                (self.compat, "--compat"),
                (self.wait.is_some(), "--wait"),
                (self.drop_after.is_some(), "--drop-after"),
            ],
        )
    }

    fn check_listening(&self) -> Result<(), Error> {
        let Some(address) = self.listen else { return Ok(()) };
        refuse_if(
            address.ip().is_multicast(),
            "listen",
            "--listen needs 0.0.0.0 or an address of this host; give a group with --group",
        )?;
        // Limited repair ends the run, or clears a file, when the group has had it.
        refuse_conflicts(
            "listen",
            &[
                (self.repair.is_some(), "--repair"),
                (self.repair_only, "--repair-only"),
                (self.compat, "--compat"),
                (self.pcap.is_some(), "--pcap"),
            ],
        )?;
        refuse_if(
            self.stream && self.expect.is_none(),
            "listen",
            "--listen with --stream must know whom to keep pace with; give --hosts or --expect",
        )
    }

    fn check_numbers(&self) -> Result<(), Error> {
        refuse_if(
            self.expect > Some(MAX_EXPECTED),
            "expect",
            format!("--expect can be at most {MAX_EXPECTED}"),
        )?;
        refuse_if(
            self.mtu.is_some_and(|mtu| mtu < MIN_MTU),
            "mtu",
            format!("--mtu must be at least {MIN_MTU}"),
        )?;
        refuse_if(self.memory() < MIN_MEMORY, "memory", "--memory must be at least 1M")?;
        refuse_if(
            self.part_size.is_some_and(|size| size < MIN_PART_SIZE),
            "part-size",
            "--part-size must be at least 64K",
        )?;
        check_destination(&self.groups, Marking { ttl: self.ttl, dscp: self.dscp })
    }

    /// Finds the mistakes that show only in this host's files.
    fn check_host(&self, input: &Input) -> Result<(), Error> {
        if !self.is_service {
            input.check_paths()?;
        }
        match input {
            Input::Paths { roots, since: Some(since), .. } => match Basis::find(since, roots) {
                // A service looks again each time that it tries to run.
                Err(error) if self.is_service && error.io_kind().is_some() => Ok(()),
                result => result.map(drop),
            },
            Input::HotFolder { path, disposal: Some(Disposal::Move(archive)), .. } => {
                check_archive(archive, path, self.hidden)
            }
            Input::Paths { .. } | Input::HotFolder { .. } | Input::Reader { .. } => Ok(()),
        }
    }
}
