//! Sends a file or a tree, with a note that exists only in memory, until one receiver has both.
//!
//! `cargo run --example send -- 127.0.0.1:4001 README.md`

use std::error::Error;
use std::time::Duration;

use rqcast::{Outcome, SendEvent, Sender};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [group, path] = arguments.as_slice() else {
        return Err("usage: send ADDRESS:PORT PATH".into());
    };
    let mut sender = Sender::builder()
        .group(group.parse()?)
        .path(path)
        .bytes("note.txt", format!("This came with {path}.\n"))
        .auto_rate()
        .expect(1)
        .duration(Duration::from_secs(600))
        .start()?;

    while let Some(event) = sender.next_event().await {
        match event {
            SendEvent::Confirmed { address, .. } => println!("{address} has everything"),
            SendEvent::Failed { name, reason, .. } => eprintln!("{name}: {reason}"),
            SendEvent::Warning { message, .. } => eprintln!("{message}"),
            _ => {}
        }
    }
    match sender.wait().await? {
        Outcome::Complete => Ok(()),
        outcome => Err(format!("it ended as {outcome:?}").into()),
    }
}
