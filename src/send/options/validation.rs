//! The mistakes in a sender's options that can be seen without looking at the host.

use super::{Fec, Options};
use crate::base::units::Rate;
use crate::send::core::Order;

/// A smaller packet would be mostly headers.
pub(in crate::send) const MIN_MTU: u16 = 256;

/// The code point has six bits (RFC 2474 §3).
const MAX_DSCP: u8 = 63;

/// A sender keeps track of this many receivers that it waits for.
const MAX_EXPECTED: u32 = 100_000;

/// Sizes below these are most likely numbers whose unit was forgotten.
const MIN_MEMORY: u64 = 1 << 20;
const MIN_PART_SIZE: u64 = 64 << 10;

/// A value, or a combination of values, that cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum InvalidOptions {
    #[error("there is nothing to send; give `paths` or `watch`")]
    NothingToSend,
    #[error("give paths or `watch`, not both")]
    PathsAndWatch,
    #[error("--settle is for a hot folder; give --watch")]
    SettleWithoutWatch,
    #[error("give --move-sent or --delete-sent, not both")]
    MoveAndDelete,
    #[error("--{0} is for a hot folder; give --watch")]
    ClearingWithoutWatch(&'static str),
    #[error(
        "--{0} cannot tell when a file is sent, as repair is endless; give --repair or --expect"
    )]
    ClearingWithoutEnd(&'static str),
    #[error("--move-sent needs a directory")]
    EmptyMoveSent,
    #[error("--name needs exactly one path")]
    NameWithoutOnePath,
    #[error("standard input needs a name; give --name, and no other path")]
    UnnamedStdin,
    #[error("--pcap would never end; give --repair or --duration")]
    EndlessCapture,
    #[error("--pcap hears no reports; leave out --expect")]
    CaptureWithExpect,
    #[error("--pcap hears no reports; give --rate a number")]
    CaptureWithAutoRate,
    #[error("--min-rate is for --rate auto; give that too, or leave it out")]
    MinRateWithoutAuto,
    #[error("--max-rate is for --rate auto; give that too, or give the rate with --rate")]
    MaxRateWithoutAuto,
    #[error("--min-rate must be a number that is no larger than --max-rate")]
    MinRateTooLarge,
    #[error("--idle-rate needs --expect, which tells when every receiver has been heard")]
    IdleRateWithoutExpect,
    #[error("--pcap cannot wait for files; give the directory as a path")]
    CaptureWithWatch,
    #[error("--stream needs exactly one path, or `-`")]
    StreamWithoutOnePath,
    #[error("--stream cannot go with {0}; leave one of them out")]
    StreamWith(&'static str),
    #[error("--since cannot go with {0}; leave one of them out")]
    SinceWith(&'static str),
    #[error("--repair-only cannot go with {0}; leave one of them out")]
    RepairOnlyWith(&'static str),
    #[error("--wait and --drop-after are for --stream with --expect; give both of those")]
    PacingWithoutStream,
    #[error("--expect can be at most {MAX_EXPECTED}")]
    TooManyExpected,
    #[error("--dscp must be from 0 to {MAX_DSCP}")]
    DscpTooLarge,
    #[error("--mtu must be at least {MIN_MTU}")]
    MtuTooSmall,
    #[error("--memory must be at least 1M")]
    MemoryTooSmall,
    #[error("--part-size must be at least 64K")]
    PartSizeTooSmall,
    #[error("--group needs a multicast group or a host's address")]
    UnspecifiedGroup,
}

impl InvalidOptions {
    /// The config key whose line an error message should name.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::NothingToSend | Self::UnnamedStdin => "paths",
            Self::PathsAndWatch => "watch",
            Self::SettleWithoutWatch => "settle",
            Self::MoveAndDelete | Self::EmptyMoveSent => "move-sent",
            Self::ClearingWithoutWatch(key) | Self::ClearingWithoutEnd(key) => key,
            Self::NameWithoutOnePath => "name",
            Self::EndlessCapture | Self::CaptureWithExpect | Self::CaptureWithWatch => "pcap",
            Self::CaptureWithAutoRate => "rate",
            Self::MinRateWithoutAuto | Self::MinRateTooLarge => "min-rate",
            Self::MaxRateWithoutAuto => "max-rate",
            Self::IdleRateWithoutExpect => "idle-rate",
            Self::StreamWithoutOnePath | Self::StreamWith(_) => "stream",
            Self::SinceWith(_) => "since",
            Self::RepairOnlyWith(_) => "repair-only",
            Self::PacingWithoutStream => "wait",
            Self::TooManyExpected => "expect",
            Self::DscpTooLarge => "dscp",
            Self::MtuTooSmall => "mtu",
            Self::MemoryTooSmall => "memory",
            Self::PartSizeTooSmall => "part-size",
            Self::UnspecifiedGroup => "group",
        }
    }
}

/// Finds the first mistake.
pub(in crate::send) fn validate(options: &Options) -> Result<(), InvalidOptions> {
    let has_files = !options.paths.is_empty() || !options.memory_files.is_empty();
    if !has_files && options.watch.is_none() {
        return Err(InvalidOptions::NothingToSend);
    }
    if has_files && options.watch.is_some() {
        return Err(InvalidOptions::PathsAndWatch);
    }
    if options.settle.is_some() && options.watch.is_none() {
        return Err(InvalidOptions::SettleWithoutWatch);
    }
    if options.name.is_some() && options.paths.len() != 1 {
        return Err(InvalidOptions::NameWithoutOnePath);
    }
    if options.reads_stdin() && options.name.is_none() {
        return Err(InvalidOptions::UnnamedStdin);
    }
    if options.pcap.is_some() {
        if options.repair.is_none() && options.duration.is_none() {
            return Err(InvalidOptions::EndlessCapture);
        }
        if options.expect.is_some() {
            return Err(InvalidOptions::CaptureWithExpect);
        }
        if options.fixed_rate().is_none() {
            return Err(InvalidOptions::CaptureWithAutoRate);
        }
        if options.watch.is_some() {
            return Err(InvalidOptions::CaptureWithWatch);
        }
    }
    validate_clearing(options)?;
    validate_rates(options)?;
    validate_stream(options)?;
    validate_update(options)?;
    if options.expect.is_some_and(|expected| expected.get() > MAX_EXPECTED) {
        return Err(InvalidOptions::TooManyExpected);
    }
    if options.dscp > MAX_DSCP {
        return Err(InvalidOptions::DscpTooLarge);
    }
    if options.mtu.is_some_and(|mtu| mtu < MIN_MTU) {
        return Err(InvalidOptions::MtuTooSmall);
    }
    if options.memory.0 < MIN_MEMORY {
        return Err(InvalidOptions::MemoryTooSmall);
    }
    if options.part_size.is_some_and(|size| size.0 < MIN_PART_SIZE) {
        return Err(InvalidOptions::PartSizeTooSmall);
    }
    if options.group.iter().any(|group| group.0.ip().is_unspecified()) {
        return Err(InvalidOptions::UnspecifiedGroup);
    }
    Ok(())
}

fn validate_clearing(options: &Options) -> Result<(), InvalidOptions> {
    let key = match (&options.move_sent, options.delete_sent) {
        (None, false) => return Ok(()),
        (Some(_), true) => return Err(InvalidOptions::MoveAndDelete),
        (Some(directory), false) if directory.as_os_str().is_empty() => {
            return Err(InvalidOptions::EmptyMoveSent);
        }
        (Some(_), false) => "move-sent",
        (None, true) => "delete-sent",
    };
    if options.watch.is_none() {
        return Err(InvalidOptions::ClearingWithoutWatch(key));
    }
    if options.repair.is_none() && options.expect.is_none() {
        return Err(InvalidOptions::ClearingWithoutEnd(key));
    }
    Ok(())
}

fn validate_stream(options: &Options) -> Result<(), InvalidOptions> {
    if (options.wait.is_some() || options.drop_after.is_some())
        && !(options.stream && options.expect.is_some())
    {
        return Err(InvalidOptions::PacingWithoutStream);
    }
    if !options.stream {
        return Ok(());
    }
    if options.paths.len() != 1 {
        return Err(InvalidOptions::StreamWithoutOnePath);
    }
    let conflicts = [
        (options.pcap.is_some(), "--pcap"),
        (options.compat, "--compat"),
        (options.part_size.is_some(), "--part-size"),
        (options.order == Some(Order::Interleaved), "--order interleaved"),
        (options.repair.is_some() && options.expect.is_some(), "both --repair and --expect"),
    ];
    first_given(&conflicts).map_or(Ok(()), |flags| Err(InvalidOptions::StreamWith(flags)))
}

fn validate_update(options: &Options) -> Result<(), InvalidOptions> {
    let since_conflicts = [
        (options.watch.is_some(), "--watch"),
        (options.stream, "--stream"),
        (options.reads_stdin(), "standard input"),
        (options.compat, "--compat"),
        (options.fec == Fec::None, "--fec none"),
        (options.repair_only, "--repair-only"),
    ];
    if let Some(flag) = first_given(&since_conflicts).filter(|_| options.since.is_some()) {
        return Err(InvalidOptions::SinceWith(flag));
    }
    let repair_conflicts = [(options.fec == Fec::None, "--fec none"), (options.stream, "--stream")];
    if let Some(flag) = first_given(&repair_conflicts).filter(|_| options.repair_only) {
        return Err(InvalidOptions::RepairOnlyWith(flag));
    }
    Ok(())
}

fn validate_rates(options: &Options) -> Result<(), InvalidOptions> {
    let is_fixed = options.fixed_rate().is_some();
    if is_fixed && options.min_rate.is_some() {
        return Err(InvalidOptions::MinRateWithoutAuto);
    }
    if is_fixed && options.max_rate.is_some() {
        return Err(InvalidOptions::MaxRateWithoutAuto);
    }
    let max = options.max_rate.and_then(Rate::bits).unwrap_or(u64::MAX);
    if options.min_rate.is_some_and(|min| min.bits().is_none_or(|min| min > max)) {
        return Err(InvalidOptions::MinRateTooLarge);
    }
    if options.idle_rate.is_some() && options.expect.is_none() {
        return Err(InvalidOptions::IdleRateWithoutExpect);
    }
    Ok(())
}

/// Each flag comes with whether it is given.
fn first_given(flags: &[(bool, &'static str)]) -> Option<&'static str> {
    flags.iter().find(|(is_given, _)| *is_given).map(|&(_, flag)| flag)
}
