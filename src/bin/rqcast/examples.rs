//! The examples that `--help` and the manual pages show.

/// `--help` shows only the first few, so that it stays short.
const EXAMPLES_IN_HELP: usize = 3;

pub(crate) struct Example {
    pub(crate) purpose: &'static str,
    pub(crate) lines: &'static [&'static str],
}

/// Returns the examples for a command, or for the program as a whole.
pub(crate) fn of(command: &str) -> &'static [Example] {
    match command {
        "send" => SEND,
        "recv" => RECV,
        "relay" => RELAY,
        "daemon" => DAEMON,
        "status" => STATUS,
        "pause" | "resume" => PAUSE,
        "rate" => RATE,
        "audit" => AUDIT,
        "rollback" => ROLLBACK,
        "doctor" => DOCTOR,
        "keygen" => KEYGEN,
        "demo" => DEMO,
        _ => PROGRAM,
    }
}

/// Returns the text that ends a command's `--help`.
pub(crate) fn help(command: &str) -> String {
    let mut text = String::from("Examples:");
    for example in of(command).iter().take(EXAMPLES_IN_HELP) {
        text += &format!("\n  {}\n", example.purpose);
        for line in example.lines {
            text += &format!("    {line}\n");
        }
    }
    text
}

const PROGRAM: &[Example] = &[
    Example {
        purpose: "On each receiver, before or after the sender starts:",
        lines: &["rqcast recv --out incoming --once"],
    },
    Example {
        purpose: "On the sender, until 30 hosts have confirmed:",
        lines: &["rqcast send --rate auto --expect 30 lab.img tools/"],
    },
];

const SEND: &[Example] = &[
    Example {
        purpose: "Follow the slowest host, and stop when 30 hosts have everything:",
        lines: &["rqcast send --rate auto --expect 30 lab.img tools/"],
    },
    Example {
        purpose: "With no way back, send a file once, with a quarter as much repair:",
        lines: &["rqcast send --rate 200M --repair 25% lab.img"],
    },
    Example {
        purpose: "Sign what is sent, and encrypt every packet:",
        lines: &["rqcast send --sign-key release.key --secret lab.secret app.tar"],
    },
    Example {
        purpose: "Also serve the hosts that multicast does not reach, and that run `rqcast recv --connect`:",
        lines: &["rqcast send --listen 0.0.0.0:4002 --rate auto --expect 30 lab.img"],
    },
    Example {
        purpose: "Pass on each file that is put in a folder, and then move it away:",
        lines: &["rqcast send --watch outbox --repair 25% --move-sent sent"],
    },
    Example {
        purpose: "Stream a program's output to four hosts that run `rqcast recv --to -`:",
        lines: &["tar -c tools | rqcast send --stream --expect 4 --name tools -"],
    },
];

const RECV: &[Example] = &[
    Example {
        purpose: "Take all that is being sent, and give up after a minute with no progress:",
        lines: &["rqcast recv --out incoming --once --timeout 1m"],
    },
    Example {
        purpose: "Take only signed files, and run a command on each:",
        lines: &["rqcast recv --out in --trust release.pub --exec 'sh install.sh'"],
    },
    Example {
        purpose: "Write an image over a disk, in place:",
        lines: &["rqcast recv --to /dev/sda --name lab.img"],
    },
    Example {
        purpose: "Use multicast where it arrives, and otherwise ask the sender:",
        lines: &["rqcast recv --out in --group 239.1.1.1 --connect images.example"],
    },
    Example {
        purpose: "Unpack a stream as it comes. Its reader cannot tell a gap from the end, so \
                      the shell must:",
        lines: &["set -o pipefail", "rqcast recv --to - | tar -x"],
    },
];

const RELAY: &[Example] = &[
    Example {
        purpose: "On the sender, take hosts and relays that connect:",
        lines: &["rqcast send --listen 0.0.0.0:4002 --rate auto --expect 30 lab.img"],
    },
    Example {
        purpose: "On one host at the other site, whose receivers then listen to the group as usual:",
        lines: &["rqcast relay --connect images.example --group 239.1.1.1"],
    },
];

const DAEMON: &[Example] = &[
    Example {
        purpose: "Check the service's config, and apply it. A reload sends SIGHUP, and leaves \
                      alone what has not changed:",
        lines: &["rqcast daemon --check", "systemctl reload rqcast"],
    },
    Example {
        purpose: "Run a config of your own in the foreground:",
        lines: &["rqcast daemon --config lab.toml"],
    },
];

const STATUS: &[Example] = &[
    Example { purpose: "Show what each sender and receiver is doing:", lines: &["rqcast status"] },
    Example {
        purpose: "List the receivers' states, for a script:",
        lines: &["rqcast status --json | jq -r '.recv[].state'"],
    },
];

const PAUSE: &[Example] = &[Example {
    purpose: "Keep the network free for a while:",
    lines: &["rqcast pause", "rqcast resume"],
}];

const RATE: &[Example] = &[
    Example { purpose: "Slow every sender down:", lines: &["rqcast rate 20M"] },
    Example {
        purpose: "Let one sender follow its slowest host:",
        lines: &["rqcast rate auto /var/lib/rqcast/outbox"],
    },
];

const AUDIT: &[Example] = &[
    Example {
        purpose: "On the far side of a diode, list what has arrived and what is missed:",
        lines: &["rqcast audit --out incoming"],
    },
    Example {
        purpose: "Give up on a file that will not be sent again:",
        lines: &["rqcast audit --out incoming --write-off report.pdf"],
    },
    Example {
        purpose: "On the near side, list what the service has sent:",
        lines: &["rqcast audit --state /var/lib/rqcast"],
    },
];

const ROLLBACK: &[Example] = &[Example {
    purpose: "Go back one release. Only another release than the one that is left will be made live:",
    lines: &["rqcast rollback --out /srv app"],
}];

const DOCTOR: &[Example] = &[
    Example {
        purpose: "Find out why nothing arrives. Run it on the receiver, while the sender runs:",
        lines: &["rqcast doctor --group 239.1.1.1"],
    },
    Example {
        purpose: "Check also that the keys match the sender's:",
        lines: &["rqcast doctor --trust release.pub --secret lab.secret"],
    },
];

const KEYGEN: &[Example] = &[
    Example { purpose: "Make release.key and release.pub:", lines: &["rqcast keygen release"] },
    Example { purpose: "Make lab.secret:", lines: &["rqcast keygen --secret lab"] },
];

const DEMO: &[Example] = &[Example {
    purpose: "Deliver a file of your own. No packet leaves the machine:",
    lines: &["rqcast demo lab.img"],
}];
