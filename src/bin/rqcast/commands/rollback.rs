//! `rqcast rollback`.

use std::path::PathBuf;

use rqcast::internals;

use crate::exit::{Exit, Fatal};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The tree, if the directory has several
    tree: Option<PathBuf>,

    /// The directory of a receiver with --atomic, which may be running
    #[arg(short, long, value_name = "DIR")]
    out: PathBuf,
}

pub(crate) fn run(options: &Options) -> Result<Exit, Fatal> {
    let tree =
        internals::roll_back(&options.out, options.tree.as_deref()).map_err(Fatal::failed)?;
    output::print(format!("{tree} is back at its previous release\n"));
    Ok(Exit::Done)
}
