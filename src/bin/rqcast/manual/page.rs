//! What every manual page is made of.

use clap_mangen::roff::{Inline, Roff, bold, italic, roman};

/// The command's own page, to which every other page refers.
pub(super) const PROGRAM_PAGE: &str = "rqcast";

/// A manual page, in roff.
pub(crate) struct Page {
    pub(crate) file_name: String,
    pub(crate) text: String,
}

/// A file, an environment variable or an exit code.
pub(super) struct Term {
    pub(super) name: &'static str,
    pub(super) meaning: &'static str,
}

/// What the foot of each page says that it belongs to.
pub(super) fn source() -> String {
    format!("{PROGRAM_PAGE} {}", env!("CARGO_PKG_VERSION"))
}

pub(super) fn add_paragraph(roff: &mut Roff, text: &str) {
    roff.control("PP", []);
    roff.text(marked_up(text));
}

/// Adds lines that are to be shown as they are, indented.
pub(super) fn add_listing(roff: &mut Roff, lines: &[&str]) {
    roff.control("PP", []);
    roff.control("RS", ["4"]);
    roff.control("nf", []);
    for &line in lines {
        roff.text([roman(line)]);
    }
    roff.control("fi", []);
    roff.control("RE", []);
}

/// Adds a section of terms, unless there are none.
pub(super) fn add_terms(roff: &mut Roff, heading: &str, terms: &[Term]) {
    if terms.is_empty() {
        return;
    }
    roff.control("SH", [heading]);
    for term in terms {
        roff.control("TP", []);
        roff.text([italic(term.name)]);
        roff.text(marked_up(term.meaning));
    }
}

pub(super) fn add_see_also(roff: &mut Roff, pages: &str) {
    roff.control("SH", ["SEE ALSO"]);
    roff.text(marked_up(pages));
    add_paragraph(roff, "The full manual is in /usr/share/doc/rqcast/docs.");
}

/// Sets in bold what stands between backquotes.
pub(super) fn marked_up(text: &str) -> Vec<Inline> {
    let mut inlines = Vec::new();
    for (index, piece) in text.split('`').enumerate() {
        let is_quoted = index % 2 == 1;
        inlines.push(if is_quoted { bold(piece) } else { roman(piece) });
    }
    inlines
}
