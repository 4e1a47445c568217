//! `--dry-run`: saying what would be sent.

use std::ops::ControlFlow;

use super::input::Roots;
use super::list::walk::{self, WalkItem};
use super::{Input, Selection};
use crate::base::text::Printable;
use crate::event::{Caller, Outcome, SendEvent, SendStatus};
use crate::wire::{FileName, Name};

pub(crate) fn dry_run(
    input: &Input,
    selection: &Selection,
    caller: &Caller<SendEvent, SendStatus>,
) -> Outcome {
    let tell = |name: &Name, size| {
        caller.emit(SendEvent::WouldSend { file: FileName::file(name.clone()), size })
    };
    let roots = match input {
        Input::Paths { roots, memory_files, .. } => {
            memory_files.iter().for_each(|file| tell(&file.name, Some(file.content.len() as u64)));
            Roots::Paths(roots.clone())
        }
        Input::HotFolder { path, .. } => Roots::Folder(path.clone()),
        Input::Reader { name, .. } => {
            tell(name, None);
            return Outcome::Complete;
        }
    };
    let mut outcome = Outcome::Complete;
    let flow = walk::walk(&roots, selection, &mut |item| {
        let failure = match item {
            WalkItem::Found(found) => {
                tell(&found.name, found.metadata.is_file().then_some(found.metadata.len()));
                None
            }
            WalkItem::Skipped(_) | WalkItem::Hidden(_) => None,
            WalkItem::Missing(path, _) | WalkItem::MissingFolder(path) => {
                Some((path, "it does not exist".into()))
            }
            WalkItem::Failed(path, _, error) => Some((path, error.to_string())),
        };
        if let Some((path, reason)) = failure {
            caller.emit(SendEvent::Failed {
                name: Printable::path(&path).to_string(),
                reason,
                is_repeat: false,
            });
            outcome = Outcome::Failed;
        }
        if caller.stop.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if flow.is_break() { Outcome::Stopped } else { outcome }
}
