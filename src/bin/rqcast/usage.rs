//! What is said when the command line is not one to run: help, the version, or a mistake.

use std::io;

use clap::error::{ContextKind, ErrorKind};
use rqcast::internals::text::Printable;

use super::exit::{Exit, Fatal};

/// These flags take the sender's own files away. Someone who has typed a similar one, such as
/// rsync's `--delete`, means something else.
const NEVER_SUGGESTED: [&str; 2] = ["--delete-sent", "--move-sent"];

/// Prints the help or the version if one was asked for, and otherwise returns the mistake.
pub(super) fn explain(mut error: clap::Error) -> Result<Exit, Fatal> {
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    if error.use_stderr() {
        let tip = error.get(ContextKind::SuggestedArg).map(ToString::to_string);
        if tip.is_some_and(|flag| NEVER_SUGGESTED.contains(&flag.as_str())) {
            error.remove(ContextKind::SuggestedArg);
            // The usage would show the flag too.
            error.remove(ContextKind::Usage);
        }
        return Err(Fatal::usage(one_line(&error)));
    }
    match error.print() {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Fatal::failed(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(Exit::Done),
    }
}

/// Joins clap's paragraphs, since every error of ours is one line.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    // The usage is kept only where nothing else says what to type instead.
    let keeps_usage = error.kind() == ErrorKind::UnknownArgument && !text.contains("tip:");
    let mut paragraphs = Vec::new();
    for paragraph in text.split("\n\n") {
        if paragraph.starts_with("For more") || (paragraph.starts_with("Usage:") && !keeps_usage) {
            continue;
        }
        let words: Vec<&str> = paragraph.split_whitespace().collect();
        paragraphs.push(words.join(" "));
    }
    let line = paragraphs.join("; ");
    Printable::bytes(line.trim_start_matches("error: ").as_bytes()).to_string()
}
