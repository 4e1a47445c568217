//! Makes the manual pages in `deploy/man/` and the tables in `docs/reference/`.
//! Only a test runs this, and compares what it makes.
//!
//! The flags and config keys come from their definitions, so that they cannot fall behind.
//! `content` has the rest of each command's page, and `config_page` the page for the config file.

mod config_page;
mod content;
mod page;
pub(super) mod reference;

use clap_mangen::Man;
use clap_mangen::roff::Roff;
use content::Extras;
use page::{PROGRAM_PAGE, Page, add_listing, add_paragraph, add_see_also, add_terms, source};

use crate::examples::{self, Example};

/// Makes every page. The command must have been built.
pub(super) fn pages(program: &clap::Command) -> Vec<Page> {
    let mut pages = vec![command_page(program)];
    pages.extend(program.get_subcommands().map(command_page));
    pages.push(config_page::page(program));
    pages
}

fn command_page(command: &clap::Command) -> Page {
    let man = Man::new(command.clone().after_help(None)).source(source());
    let mut flags = Vec::new();
    man.render(&mut flags).unwrap();

    let Extras { files, environment, see_also } = content::extras(command.get_name());
    let mut roff = Roff::new();
    add_examples(&mut roff, examples::of(command.get_name()));
    if command.get_name() == PROGRAM_PAGE {
        add_terms(&mut roff, "EXIT STATUS", &content::EXIT_CODES);
    }
    add_terms(&mut roff, "FILES", files);
    add_terms(&mut roff, "ENVIRONMENT", environment);
    add_see_also(&mut roff, see_also);

    let text = String::from_utf8(flags).unwrap() + &roff.to_roff();
    Page { file_name: man.get_filename(), text }
}

fn add_examples(roff: &mut Roff, examples: &[Example]) {
    roff.control("SH", ["EXAMPLES"]);
    for example in examples {
        add_paragraph(roff, example.purpose);
        add_listing(roff, example.lines);
    }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::Cli;

    #[test]
    fn every_example_has_flags_that_the_program_takes() {
        let program = Cli::command();
        let names = program.get_subcommands().map(clap::Command::get_name);
        for name in names.chain([PROGRAM_PAGE]) {
            for example in examples::of(name) {
                let stages = example.lines.iter().flat_map(|line| line.split(" | "));
                let ours: Vec<&str> = stages.filter(|stage| stage.starts_with("rqcast ")).collect();
                assert!(!ours.is_empty(), "`{}` does not run rqcast", example.purpose);
                for command_line in ours {
                    if let Err(error) = Cli::try_parse_from(shlex::split(command_line).unwrap()) {
                        panic!("{command_line}: {error}");
                    }
                }
            }
        }
    }
}
