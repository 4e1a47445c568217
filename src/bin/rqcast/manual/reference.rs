//! The pages of `docs/reference/` that are made from the definitions of flags, keys and metrics.

use super::config_page::{self, Key};
use super::page::Page;
use crate::daemon::metrics;
use crate::flags::{ReceiveOptions, RelayOptions, SendOptions};

const NOTICE: &str =
    "<!-- `RQCAST_REGENERATE=1 cargo test --bins` makes this page from the source. -->";

const VALUES: &str = "\
## Values

| Value | Examples | Meaning |
|---|---|---|
| Group | `239.1.1.1`, `10.0.0.2:5000`, `[ff15::1]:5000`, `pc01` | A multicast or unicast address, or a name that is looked up at the start. The port is 4001 unless you give one. |
| Rate | `800k`, `200M`, `10Mb/s`, `1G` | Bits a second. Ethernet, IP and UDP headers count, so `200M` just fills a link of 200 Mbit/s. |
| Size | `512M`, `20G`, `2GB` | A letter alone is a power of 1,024. With `B` it is a power of 1,000. |
| Time | `500ms`, `30s`, `10m` | A number and its unit. |
";

pub(crate) fn pages(program: &clap::Command) -> Vec<Page> {
    let page = |file_name: &str, body: String| Page {
        file_name: file_name.into(),
        text: format!("{NOTICE}\n{body}"),
    };
    vec![
        page("commands.md", commands(program)),
        page("config.md", config(program)),
        page("metrics.md", metrics()),
    ]
}

fn commands(program: &clap::Command) -> String {
    let mut text = String::from(
        "# Commands and flags\n\n\
         Results go to standard output. Progress and the log go to standard error. With every command, `-v` logs\n\
         more and `-q` logs only warnings and errors. The variable `RUST_LOG` overrides both.\n",
    );
    for command in program.get_subcommands() {
        let about = command.get_about().unwrap();
        text += &format!("\n## rqcast {}\n\n{about}.\n", command.get_name());
        let mut heading = None;
        let is_own = |flag: &&clap::Arg| !flag.is_global_set() && flag.get_id() != "help";
        for (index, flag) in command.get_arguments().filter(is_own).enumerate() {
            if index == 0 || flag.get_help_heading() != heading {
                heading = flag.get_help_heading();
                text += &format!("\n| {} | Meaning |\n|---|---|\n", heading.unwrap_or("Argument"));
            }
            text += &row(&usage(flag), &meaning(flag));
        }
    }
    text + "\n" + VALUES
}

fn usage(flag: &clap::Arg) -> String {
    let name = flag.get_long().map(|long| format!("--{long}"));
    let value = flag.get_value_names().filter(|_| flag.get_action().takes_values());
    let words: Vec<String> =
        name.into_iter().chain(value.map(|names| names[0].to_string())).collect();
    // Only a flag whose value may be left out needs the equals sign.
    if flag.is_require_equals_set() { words.join("[=") + "]" } else { words.join(" ") }
}

fn meaning(flag: &clap::Arg) -> String {
    let mut text = flag.get_help().unwrap().to_string();
    if !flag.get_action().takes_values() {
        return text;
    }
    let choices: Vec<String> = flag
        .get_possible_values()
        .iter()
        .map(|choice| format!("`{}`", choice.get_name()))
        .collect();
    if !choices.is_empty() {
        text += &format!(" ({})", choices.join(", "));
    }
    if !flag.is_hide_default_value_set()
        && let [default] = flag.get_default_values()
    {
        text += &format!(" [default: {}]", default.display());
    }
    text
}

fn config(program: &clap::Command) -> String {
    let mut text = String::from("# The config file\n\n");
    text += &config_page::DESCRIPTION.join("\n\n");
    text += &format!("\n\n```toml\n{}\n```\n", config_page::EXAMPLE.join("\n"));
    text += "\n[`config/`](../../config) has more examples, with comments.\n";
    text += &key_table("Before the first section", &config_page::top_keys());
    text += &key_table("In `[[send]]`", &config_page::keys::<SendOptions>(program, "send"));
    text += &key_table("In `[[recv]]`", &config_page::keys::<ReceiveOptions>(program, "recv"));
    text + &key_table("In `[[relay]]`", &config_page::keys::<RelayOptions>(program, "relay"))
}

fn key_table(heading: &str, keys: &[Key]) -> String {
    let mut text = format!("\n## {heading}\n\n| Key | Meaning |\n|---|---|\n");
    for key in keys {
        text += &row(&format!("{} = {}", key.name, key.value), &key.meaning);
    }
    text
}

fn metrics() -> String {
    let mut text = String::from(
        "# Metrics\n\n\
         With `metrics = \"ADDR:PORT\"` in its config, the daemon answers `GET /metrics` in the form that Prometheus reads.\n\
         Every metric has two labels: `table` is the number of its section in the config, and `path` is that section's path.\n\
         The metrics for one receiver also have `address`, `host` and `id`, and exist for the 20 slowest receivers.\n\
         Those for one sender also have `address`, and exist for the 20 senders that were heard last.\n\n\
         | Metric | Meaning |\n|---|---|\n",
    );
    for (name, help) in metrics::descriptions() {
        text += &row(&name, help);
    }
    text
}

fn row(term: &str, meaning: &str) -> String {
    format!("| `{}` | {meaning} |\n", term.replace('|', "\\|"))
}
