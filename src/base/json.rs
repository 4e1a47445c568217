//! JSON lines that are also safe on a terminal.

use std::fmt::Write;

use super::text::is_unsafe;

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
