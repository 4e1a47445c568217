//! Receives what is on offer into a directory, and lists each file as it is delivered.
//!
//! `cargo run --example receive -- 127.0.0.1:4001 target/incoming`

use std::error::Error;
use std::time::Duration;

use rqcast::{Outcome, ReceiveEvent, Receiver};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [group, directory] = arguments.as_slice() else {
        return Err("usage: receive ADDRESS:PORT DIRECTORY".into());
    };
    let mut receiver = Receiver::builder(directory)
        .group(group.parse()?)
        .once()
        .timeout(Duration::from_secs(60))
        .start()?;

    while let Some(event) = receiver.next_event().await {
        match event {
            // The name comes from the network, so it is printed with its controls escaped.
            ReceiveEvent::Delivered { path, size, .. } => println!("{path:?}: {size} bytes"),
            ReceiveEvent::Failed { name, reason, .. } => eprintln!("{name}: {reason}"),
            ReceiveEvent::Warning { message, .. } => eprintln!("{message}"),
            _ => {}
        }
    }
    match receiver.wait().await? {
        Outcome::Complete => Ok(()),
        outcome => Err(format!("it ended as {outcome:?}").into()),
    }
}
