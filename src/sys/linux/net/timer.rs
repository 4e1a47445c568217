//! A timer that is finer than tokio's, whose millisecond would double a sender's bursts.

use std::io;
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::unix::AsyncFd;

pub(crate) struct Timer {
    timer: TimerFd,
    readiness: AsyncFd<std::os::fd::OwnedFd>,
}

impl Timer {
    pub(crate) fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        Ok(Self { readiness: super::ffi::watch_readable(&timer)?, timer })
    }

    pub(crate) async fn sleep(&self, time: Duration) -> io::Result<()> {
        if !time.is_zero() {
            // Setting it also clears the last expiry, so it need never be read.
            self.timer.set(Expiration::OneShot(time.into()), TimerSetTimeFlags::empty())?;
            self.readiness.readable().await?.clear_ready();
        }
        Ok(())
    }
}
