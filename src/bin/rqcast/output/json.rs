//! JSON lines that are also safe on a terminal.

use std::fmt::Write;
use std::time::SystemTime;

use rqcast::FileName;
use rqcast::internals::text::is_unsafe;
use serde_json::Value;

/// One line, with its line end.
pub(crate) fn line(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("our types have only string keys");
    let mut line = String::with_capacity(json.len() + 1);
    for character in json.chars() {
        if is_unsafe(character) {
            write!(line, "\\u{:04x}", u32::from(character)).expect("a string takes any text");
        } else {
            line.push(character);
        }
    }
    line + "\n"
}

/// The line for an event of this kind. Its own fields follow those that name its file, if it has one.
pub(crate) fn event(kind: &str, file: Option<&FileName>, fields: Value) -> String {
    let mut object = serde_json::Map::new();
    object.insert("event".into(), kind.into());
    object.insert(
        "time".into(),
        humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH))
            .to_string()
            .into(),
    );
    if let Some(file) = file {
        object.insert("name".into(), file.path().to_string_lossy().into());
        object.extend(file.tree().map(|tree| ("tree".into(), tree.to_string_lossy().into())));
    }
    if let Value::Object(fields) = fields {
        object.extend(fields);
    }
    line(&object)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_control_is_escaped_and_reads_back() {
        let text = "a\n\u{1b}\u{7f}\u{9b}\u{202e}é";
        let line = super::line(&text);
        assert_eq!(line, "\"a\\n\\u001b\\u007f\\u009b\\u202eé\"\n");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}
