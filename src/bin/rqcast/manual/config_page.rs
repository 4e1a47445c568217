//! The page for the config file, rqcast.toml(5).
//!
//! A table's keys are flags, but not every flag is a key. So each flag is tried on the table's
//! parser, which also shows what kind of value it takes.

use clap_mangen::roff::{Roff, bold, italic, roman};
use serde::de::DeserializeOwned;

use super::content::{CONFIG_FILE, EXAMPLE_CONFIGS};
use super::page::{Page, add_listing, add_paragraph, add_see_also, add_terms, marked_up, source};
use crate::flags::{ReceiveOptions, RelayOptions, SendOptions};

pub(super) const DESCRIPTION: [&str; 4] = [
    "The file is TOML, with any number of `[[send]]`, `[[recv]]` and `[[relay]]` sections. Each runs as \
     the command of that name would, and its keys are that command's flags without the \
     leading dashes. An unknown key is an error.",
    "Values are written as on the command line, in quotes. Whole numbers, `true` and \
     `false` have no quotes. A key that is shown with brackets takes one value or a list.",
    "Relative paths start from the file's directory, and a leading tilde is the home of the user \
     that runs the daemon. Nothing in `exec` is expanded.",
    "`rqcast daemon --check` checks the file, and SIGHUP reloads it with the keys that it names. \
     Sections that have not changed are not touched, and a bad file changes nothing.",
];

/// What the flags' help says that is untrue of a config: a key is not repeated, and a daemon has no
/// standard input.
const COMMAND_LINE_CLAUSES: [&str; 3] =
    ["; repeatable", "; `-` is standard input", "; needed for `-`"];

pub(super) const EXAMPLE: [&str; 12] = [
    "metrics = \"127.0.0.1:9464\"",
    "",
    "[[send]]",
    "watch = \"/var/lib/rqcast/outbox\"",
    "group = [\"239.1.1.1\", \"ff15::1\"]",
    "rate = \"auto\"",
    "expect = 30",
    "",
    "[[recv]]",
    "out = \"/var/lib/rqcast/received\"",
    "group = \"239.1.1.2\"",
    "world-readable = true",
];

pub(super) fn page(program: &clap::Command) -> Page {
    let mut roff = Roff::new();
    roff.control("TH", ["rqcast.toml", "5", "\"\"", &source()]);
    roff.control("SH", ["NAME"]);
    roff.text([roman("rqcast.toml - the senders, receivers and relays that rqcast daemon runs")]);
    roff.control("SH", ["DESCRIPTION"]);
    for paragraph in DESCRIPTION {
        add_paragraph(&mut roff, paragraph);
    }

    roff.control("SH", ["KEYS BEFORE THE FIRST SECTION"]);
    add_keys(&mut roff, &top_keys());
    roff.control("SH", ["KEYS OF [[send]]"]);
    add_keys(&mut roff, &keys::<SendOptions>(program, "send"));
    roff.control("SH", ["KEYS OF [[recv]]"]);
    add_keys(&mut roff, &keys::<ReceiveOptions>(program, "recv"));
    roff.control("SH", ["KEYS OF [[relay]]"]);
    add_keys(&mut roff, &keys::<RelayOptions>(program, "relay"));

    roff.control("SH", ["EXAMPLES"]);
    add_paragraph(&mut roff, "Send a hot folder to two groups, and receive from a third:");
    add_listing(&mut roff, &EXAMPLE);
    add_terms(&mut roff, "FILES", &[CONFIG_FILE, EXAMPLE_CONFIGS]);
    add_see_also(&mut roff, "`rqcast-daemon`(1), `rqcast-send`(1), `rqcast-recv`(1)");
    Page { file_name: "rqcast.toml.5".into(), text: roff.render() }
}

pub(super) struct Key {
    pub(super) name: String,
    /// How its value is written.
    pub(super) value: String,
    pub(super) meaning: String,
}

/// The keys that stand before the first table.
pub(super) fn top_keys() -> Vec<Key> {
    let keys = [
        ("metrics", "\"ADDR:PORT\"", "Serve Prometheus metrics at this address"),
        ("status-socket", "\"PATH\"", "Put the socket for `rqcast status` here"),
    ];
    keys.into_iter()
        .map(|(name, value, meaning)| Key {
            name: name.into(),
            value: value.into(),
            meaning: meaning.into(),
        })
        .collect()
}

/// Those flags of `command` that a `Table` takes as keys.
pub(super) fn keys<Table: DeserializeOwned>(program: &clap::Command, command: &str) -> Vec<Key> {
    let mut keys = Vec::new();
    for flag in program.find_subcommand(command).unwrap().get_arguments() {
        let name = flag.get_long().unwrap_or(flag.get_id().as_str());
        if is_key::<Table>(name) {
            let value = value_form::<Table>(name, flag);
            keys.push(Key { name: name.into(), value, meaning: description::<Table>(flag) });
        }
    }
    keys
}

fn add_keys(roff: &mut Roff, keys: &[Key]) {
    for key in keys {
        roff.control("TP", []);
        roff.text([bold(&key.name), roman(" = "), italic(&key.value)]);
        roff.text(marked_up(&key.meaning));
    }
}

fn try_key<Table: DeserializeOwned>(key: &str, value: &str) -> Result<Table, toml::de::Error> {
    toml::from_str(&format!("{key} = {value}"))
}

fn is_key<Table: DeserializeOwned>(key: &str) -> bool {
    match try_key::<Table>(key, "true") {
        Ok(_) => true,
        Err(error) => !error.message().contains("unknown field"),
    }
}

/// Shows how the key's value is written.
fn value_form<Table: DeserializeOwned>(key: &str, flag: &clap::Arg) -> String {
    if !flag.get_action().takes_values() {
        return "true".into();
    }
    let choices = flag.get_possible_values();
    if !choices.is_empty() {
        let quoted: Vec<String> =
            choices.iter().map(|choice| format!("\"{}\"", choice.get_name())).collect();
        return quoted.join(" | ");
    }
    let name = &flag.get_value_names().unwrap()[0];
    let is_number = try_key::<Table>(key, "1").is_ok() && try_key::<Table>(key, "\"1\"").is_err();
    if matches!(flag.get_action(), clap::ArgAction::Append) {
        format!("[\"{name}\", ...]")
    } else if flag.is_require_equals_set() {
        // Only a flag whose value may be left out needs the equals sign.
        format!("true | {name}")
    } else if is_number {
        name.to_string()
    } else {
        format!("\"{name}\"")
    }
}

/// The flag's help, with each flag that it mentions written as a key.
fn description<Table: DeserializeOwned>(flag: &clap::Arg) -> String {
    let mut help = flag.get_help().unwrap().to_string();
    for clause in COMMAND_LINE_CLAUSES {
        help = help.replace(clause, "");
    }
    let words: Vec<String> = help.split(' ').map(flag_as_key::<Table>).collect();
    let mut description = words.join(" ");
    let shows_default = flag.get_action().takes_values() && !flag.is_hide_default_value_set();
    if shows_default && let [default] = flag.get_default_values() {
        description += &format!(" [default: {}]", default.display());
    }
    description
}

/// Turns `--watch,` into the key `watch` in bold and the comma. Other words stay as they are.
fn flag_as_key<Table: DeserializeOwned>(word: &str) -> String {
    let Some(rest) = word.strip_prefix("--") else { return word.into() };
    let key = rest.trim_end_matches(|character: char| !character.is_alphanumeric());
    if is_key::<Table>(key) { format!("`{key}`{}", &rest[key.len()..]) } else { word.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::config::Config;

    #[test]
    fn the_example_is_a_config_that_loads() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("rqcast.toml");
        std::fs::write(&path, EXAMPLE.join("\n")).unwrap();
        assert_eq!(Config::load(&path).unwrap().tables.len(), 2);
    }

    #[test]
    fn a_flag_that_no_table_takes_is_not_a_key() {
        assert!(is_key::<ReceiveOptions>("out"));
        assert!(is_key::<ReceiveOptions>("once"));
        assert!(is_key::<ReceiveOptions>("to"));
        assert!(!is_key::<ReceiveOptions>("verbose"));
    }
}
