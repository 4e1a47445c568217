//! What a hook's thread is doing, and how to say that it takes long.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::text;
use crate::sink::Hook;
use crate::wire::Name;

#[derive(Clone)]
pub(super) enum Activity {
    Idle,
    /// The previous receiver on this directory is still at the same hook.
    AwaitingTurn {
        since: Instant,
    },
    Working {
        name: Name,
        since: Instant,
    },
}

impl Activity {
    pub(super) fn since(&self) -> Option<Instant> {
        match self {
            Self::Idle => None,
            Self::AwaitingTurn { since } | Self::Working { since, .. } => Some(*since),
        }
    }

    pub(super) fn describe_delay(&self, hook: Hook) -> Option<String> {
        let seconds = self.since()?.elapsed().as_secs();
        let time = text::duration(Duration::from_secs(seconds));
        Some(match (hook, self) {
            (Hook::Command, Self::Working { name, .. }) => {
                format!("--exec has been running for {time} on {name}; later commands wait for it")
            }
            (Hook::Command, _) => format!(
                "--exec has waited {time} for a command that the previous receiver here started"
            ),
            (Hook::Event, _) => format!(
                "the output has been blocked for {time}; files still arrive, \
                 and are listed when its reader goes on"
            ),
        })
    }
}
