//! `rqcast keygen`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rqcast::internals;
use rqcast::internals::text::Printable;

use crate::exit::{Exit, Fatal};
use crate::output;
use crate::sys::process;

const PRIVATE_MODE: u32 = 0o600;
const PUBLIC_MODE: u32 = 0o644;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Write NAME.key and NAME.pub; a file that exists is never overwritten
    name: PathBuf,

    /// Write a shared secret to NAME.secret instead
    #[arg(long)]
    secret: bool,
}

struct KeyFile {
    path: PathBuf,
    mode: u32,
    text: String,
    /// What the user is to do with it.
    advice: &'static str,
}

pub(crate) fn run(options: &Options) -> Result<Exit, Fatal> {
    let files = if options.secret { vec![secret(&options.name)] } else { key_pair(&options.name)? };
    let mut created = Vec::new();
    let mut summary = String::new();
    for file in &files {
        let path = Printable::path(&file.path);
        if let Err(error) = write(file, &mut created) {
            // Half a pair is of no use.
            for path in created {
                let _ = fs::remove_file(path);
            }
            return Err(Fatal::failed(match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    format!("{path} exists, and is never overwritten; choose another name")
                }
                _ => format!("cannot write {path}: {error}"),
            }));
        }
        summary += &format!("{path}: {}\n", file.advice);
    }
    output::print(summary);
    Ok(Exit::Done)
}

fn secret(name: &Path) -> KeyFile {
    KeyFile {
        path: name.with_added_extension("secret"),
        mode: PRIVATE_MODE,
        text: internals::generate_secret(),
        advice: "give it to --secret at both ends, and keep it private",
    }
}

fn key_pair(name: &Path) -> Result<Vec<KeyFile>, Fatal> {
    let comment = Printable::path(name.file_name().unwrap_or_default().as_ref()).to_string();
    let (private, public) = internals::generate_key(&comment).map_err(Fatal::failed)?;
    let private = KeyFile {
        path: name.with_added_extension("key"),
        mode: PRIVATE_MODE,
        text: private,
        advice: "give it to the sender's --sign-key, and keep it private",
    };
    let public = KeyFile {
        path: name.with_added_extension("pub"),
        mode: PUBLIC_MODE,
        text: public,
        advice: "give it to each receiver's --trust",
    };
    Ok(vec![private, public])
}

/// Adds the file's path to `created` as soon as the file exists, even if writing then fails.
fn write(key: &KeyFile, created: &mut Vec<PathBuf>) -> io::Result<()> {
    let mut file = process::create_with_mode(&key.path, key.mode)?;
    created.push(key.path.clone());
    file.write_all(key.text.as_bytes())?;
    file.sync_all()
}
