//! The manual pages and completions in `deploy/` are made from the flags, and must match them.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

#[test]
fn the_packaged_manual_and_completions_are_current() {
    let mut command = super::Cli::command().disable_help_subcommand(true);
    command.build();
    let mut files = Vec::new();
    for page in std::iter::once(&command).chain(command.get_subcommands()) {
        let (man, mut text) = (clap_mangen::Man::new(page.clone()), Vec::new());
        man.render(&mut text).unwrap();
        files.push((format!("man/{}", man.get_filename()), text));
    }
    for (shell, name) in
        [(Shell::Bash, "rqcast"), (Shell::Zsh, "_rqcast"), (Shell::Fish, "rqcast.fish")]
    {
        let mut text = Vec::new();
        clap_complete::generate(shell, &mut command, "rqcast", &mut text);
        files.push((format!("completions/{name}"), text));
    }
    for (name, text) in files {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(&name);
        if std::env::var_os("RQCAST_REGENERATE").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        assert!(
            std::fs::read(path).unwrap() == text,
            "{name} is out of date; run `RQCAST_REGENERATE=1 cargo test --lib`"
        );
    }
}
