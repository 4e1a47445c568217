//! `recv --to` as in an initramfs: in a root with no `/proc`, `/sys`, `/dev`, `/tmp` or `/etc`.

use std::fs;
use std::process::Command;

use crate::support::*;

/// Fills `root` with the program and the libraries that a static build would not need.
fn make_root(place: &Place) {
    place.sh(r#"mkdir root
                cp "$RQCAST" root/rqcast
                for library in $(ldd "$RQCAST" | grep -o '/[^ ]*'); do
                    cp --parents --dereference "$library" root
                done"#);
}

/// Starts a receiver in `root` with no environment, and waits until it hears.
fn listen_in_root(place: &Place, arguments: &str) -> Process {
    let mut command = Command::new("unshare");
    command.args(["--root", "root", "/rqcast"]).env_clear();
    let receiver = place.spawn(command, &format!("recv {arguments}"));
    receiver.await_log("listening");
    receiver
}

#[test]
fn a_signed_and_sealed_stream_arrives_in_a_root_that_holds_only_the_program() {
    isolated(|place| {
        make_root(place);
        place.run("keygen root/lab", 0);
        place.run("keygen --secret root/lab", 0);
        let entries_before = place.list("root");
        let image = place.file("image", 3_000_001);

        let receiver = listen_in_root(place, "--to - --trust /lab.pub --secret /lab.secret");
        let keys = "--sign-key root/lab.key --secret root/lab.secret";
        place.run(&format!("send --stream --expect 1 {keys} image"), 0);

        assert!(receiver.exits(0).stdout_bytes() == image);
        assert_eq!(place.list("root"), entries_before);
        assert!(!fs::exists(place.path("root/.rqcast")).unwrap());
    });
}
