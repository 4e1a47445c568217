//! `rqcast keygen`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use super::{Exit, Fatal, console};
use crate::auth::{Secret, SigningKey};
use crate::base::text::Printable;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Write NAME.key and NAME.pub; a file that exists is never overwritten
    name: PathBuf,

    /// Write a shared secret to NAME.secret instead
    #[arg(long)]
    secret: bool,
}

pub(super) fn run(options: &Options) -> Result<Exit, Fatal> {
    let files = if options.secret {
        vec![(
            "secret",
            0o600,
            Secret::generate(),
            "give it to --secret at both ends, and keep it private",
        )]
    } else {
        let comment =
            Printable::path(options.name.file_name().unwrap_or_default().as_ref()).to_string();
        let [private, public] = SigningKey::generate(&comment).map_err(Fatal::failed)?;
        vec![
            ("key", 0o600, private, "give it to the sender's --sign-key, and keep it private"),
            ("pub", 0o644, public, "give it to each receiver's --trust"),
        ]
    };
    let (mut written, mut summary) = (Vec::new(), String::new());
    for (extension, mode, text, purpose) in files {
        let path = options.name.with_added_extension(extension);
        let result = File::options().write(true).create_new(true).mode(mode).open(&path).and_then(
            |mut file| {
                written.push(path.clone());
                file.write_all(text.as_bytes())?;
                file.sync_all()
            },
        );
        let path = Printable::path(&path);
        if let Err(error) = result {
            // Half a pair is of no use.
            written.iter().for_each(|path| drop(fs::remove_file(path)));
            return Err(Fatal::failed(match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    format!("{path} exists, and is never overwritten; choose another name")
                }
                _ => format!("cannot write {path}: {error}"),
            }));
        }
        summary += &format!("{path}: {purpose}\n");
    }
    console::print(summary);
    Ok(Exit::Done)
}
