//! The manual pages, the reference and the completions are made from the flags, and must match them.

use std::path::Path;

use clap::{CommandFactory, Parser};
use clap_complete::Shell;

use super::{Cli, Command, manual};
use crate::flags::{ReceiveOptions, SendOptions};

#[test]
fn flags_and_config_keys_have_the_same_defaults() {
    let Command::Send(parsed) = Cli::parse_from(["rqcast", "send", "a"]).command else {
        panic!("it is not `send`");
    };
    assert_eq!(parsed, SendOptions { paths: vec!["a".into()], ..Default::default() });
    let Command::Recv(parsed) = Cli::parse_from(["rqcast", "recv", "--out", "a"]).command else {
        panic!("it is not `recv`");
    };
    assert_eq!(parsed, ReceiveOptions { out: "a".into(), ..Default::default() });
}

#[test]
fn the_packaged_manual_and_completions_are_current() {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let mut files = Vec::new();
    for page in manual::pages(&command) {
        files.push((format!("deploy/man/{}", page.file_name), page.text.into_bytes()));
    }
    for page in manual::reference::pages(&command) {
        files.push((format!("docs/reference/{}", page.file_name), page.text.into_bytes()));
    }
    for (shell, name) in
        [(Shell::Bash, "rqcast"), (Shell::Zsh, "_rqcast"), (Shell::Fish, "rqcast.fish")]
    {
        let mut text = Vec::new();
        clap_complete::generate(shell, &mut command, "rqcast", &mut text);
        files.push((format!("deploy/completions/{name}"), text));
    }
    for (name, text) in files {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(&name);
        if std::env::var_os("RQCAST_REGENERATE").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        assert!(
            std::fs::read(path).unwrap() == text,
            "{name} is out of date; run `RQCAST_REGENERATE=1 cargo test --bins`"
        );
    }
}
