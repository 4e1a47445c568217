//! What each command's page says beyond its flags. Backquotes mark what is set in bold.

use super::PROGRAM_PAGE;

/// The sections that follow a command's flags.
pub(super) struct Extras {
    pub(super) examples: &'static [Example],
    pub(super) files: &'static [Term],
    pub(super) environment: &'static [Term],
    pub(super) see_also: &'static str,
}

pub(super) struct Example {
    pub(super) purpose: &'static str,
    pub(super) lines: &'static [&'static str],
}

/// A file or an environment variable.
pub(super) struct Term {
    pub(super) name: &'static str,
    pub(super) meaning: &'static str,
}

/// Returns the sections for the program or one of its commands.
pub(super) fn extras(command: &str) -> Extras {
    match command {
        PROGRAM_PAGE => PROGRAM,
        "send" => SEND,
        "recv" => RECV,
        "daemon" => DAEMON,
        "status" => STATUS,
        "doctor" => DOCTOR,
        "keygen" => KEYGEN,
        "demo" => DEMO,
        _ => panic!("`{command}` needs examples for its manual page; add them in this file"),
    }
}

pub(super) const CONFIG_FILE: Term = Term {
    name: "/etc/rqcast/rqcast.toml",
    meaning: "The daemon's config, unless `--config` names another.",
};

pub(super) const EXAMPLE_CONFIGS: Term = Term {
    name: "/usr/share/doc/rqcast/examples/",
    meaning: "Commented configs for a sender, a fleet and a diode, and a firewall rule.",
};

const SYSTEM_SOCKET: Term = Term {
    name: "/run/rqcast/status.sock",
    meaning: "Where a daemon that root or the service runs gives its status.",
};

const USER_SOCKET: Term = Term {
    name: "$XDG_RUNTIME_DIR/rqcast.sock",
    meaning: "Where any other user's daemon gives its status.",
};

const SYSCTL_FILE: Term = Term {
    name: "/usr/lib/sysctl.d/00-rqcast.conf",
    meaning: "Allows the socket buffer of 32 MiB that a receiver asks for.",
};

const PROGRAM: Extras = Extras {
    examples: &[
        Example {
            purpose: "On each receiver, before or after the sender starts:",
            lines: &["rqcast recv --out incoming --once"],
        },
        Example {
            purpose: "On the sender, until 30 hosts have confirmed:",
            lines: &["rqcast send --rate auto --expect 30 lab.img tools/"],
        },
    ],
    files: &[CONFIG_FILE, EXAMPLE_CONFIGS],
    environment: &[Term {
        name: "RUST_LOG",
        meaning: "What to log, such as `debug`. It overrides `-v` and `-q`.",
    }],
    see_also: "`rqcast-send`(1), `rqcast-recv`(1), `rqcast-daemon`(1), `rqcast.toml`(5)",
};

const SEND: Extras = Extras {
    examples: &[
        Example {
            purpose: "Follow the slowest receiver, and stop when 30 hosts have everything:",
            lines: &["rqcast send --rate auto --expect 30 lab.img tools/"],
        },
        Example {
            purpose: "With no way back, send a file once, with a quarter as much repair:",
            lines: &["rqcast send --rate 200M --repair 25% lab.img"],
        },
        Example {
            purpose: "Sign what is sent, and seal every packet:",
            lines: &["rqcast send --sign-key release.key --secret lab.secret app.tar"],
        },
        Example {
            purpose: "Pass on each file that is put in a folder, and then move it away:",
            lines: &["rqcast send --watch outbox --repair 25% --move-sent sent"],
        },
        Example {
            purpose: "Stream a program's output to four hosts that run `rqcast recv --to -`:",
            lines: &["tar -c tools | rqcast send --stream --expect 4 --name tools -"],
        },
    ],
    files: &[Term {
        name: "/var/tmp",
        meaning: "Holds bundles of small files, and standard input, while they are sent. They \
                  have no names there, and go when the sender ends.",
    }],
    environment: &[Term { name: "TMPDIR", meaning: "Is used in place of /var/tmp." }],
    see_also: "`rqcast`(1), `rqcast-recv`(1), `rqcast-keygen`(1), `rqcast.toml`(5)",
};

const RECV: Extras = Extras {
    examples: &[
        Example {
            purpose: "Take all that is on offer, and give up after a minute with no progress:",
            lines: &["rqcast recv --out incoming --once --timeout 1m"],
        },
        Example {
            purpose: "Take only signed files, and run a command on each:",
            lines: &["rqcast recv --out in --trust release.pub --exec 'sh install.sh'"],
        },
        Example {
            purpose: "Write an image over a disk, in place:",
            lines: &["rqcast recv --to /dev/sda"],
        },
        Example {
            purpose: "Unpack a stream as it comes. Its reader cannot tell a gap from the end, so \
                      the shell must:",
            lines: &["set -o pipefail", "rqcast recv --to - | tar -x"],
        },
    ],
    files: &[
        Term {
            name: "OUT/.rqcast/",
            meaning: "The receiver's state, where OUT is the directory of `--out`. No sender can \
                      name it. With `--to` there is none.",
        },
        Term { name: "OUT/.rqcast/ledger", meaning: "The last version delivered of each name." },
        Term {
            name: "OUT/.rqcast/partial/",
            meaning: "Unfinished downloads, from which a receiver that is started again resumes.",
        },
        SYSCTL_FILE,
    ],
    environment: &[Term {
        name: "RQCAST_NAME, RQCAST_SIZE, RQCAST_SHA256, RQCAST_CHECK",
        meaning: "Are set for the command of `--exec`: the file's path under OUT, its size in \
                  bytes, its digest, and how it was checked (`sha256`, `md5` or `unverified`).",
    }],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-doctor`(1), `rqcast.toml`(5)",
};

const DAEMON: Extras = Extras {
    examples: &[
        Example {
            purpose: "Check the service's config, and apply it. A reload sends SIGHUP, and leaves \
                      alone the tables that have not changed:",
            lines: &["rqcast daemon --check", "systemctl reload rqcast"],
        },
        Example {
            purpose: "Run a config of your own in the foreground:",
            lines: &["rqcast daemon --config lab.toml"],
        },
    ],
    files: &[
        CONFIG_FILE,
        Term {
            name: "/var/lib/rqcast/received",
            meaning: "Where the packaged config delivers. The service can write only below \
                      /var/lib/rqcast.",
        },
        Term {
            name: "/var/lib/rqcast/outbox",
            meaning: "The hot folder of the example sender.toml. The group `rqcast-outbox` can \
                      write to it.",
        },
        SYSTEM_SOCKET,
        USER_SOCKET,
        EXAMPLE_CONFIGS,
    ],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-status`(1), `rqcast.toml`(5)",
};

const STATUS: Extras = Extras {
    examples: &[
        Example { purpose: "Show each table's state and transfers:", lines: &["rqcast status"] },
        Example {
            purpose: "List the receivers' states, for a script:",
            lines: &["rqcast status --json | jq -r '.recv[].state'"],
        },
    ],
    files: &[SYSTEM_SOCKET, USER_SOCKET],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-daemon`(1), `rqcast.toml`(5)",
};

const DOCTOR: Extras = Extras {
    examples: &[
        Example {
            purpose: "Find out why nothing arrives. Run it on the receiver, while the sender runs:",
            lines: &["rqcast doctor --group 239.1.1.1"],
        },
        Example {
            purpose: "Check also that the keys match the sender's:",
            lines: &["rqcast doctor --trust release.pub --secret lab.secret"],
        },
    ],
    files: &[SYSCTL_FILE],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-recv`(1)",
};

const KEYGEN: Extras = Extras {
    examples: &[
        Example { purpose: "Make release.key and release.pub:", lines: &["rqcast keygen release"] },
        Example { purpose: "Make lab.secret:", lines: &["rqcast keygen --secret lab"] },
    ],
    files: &[
        Term { name: "NAME.key", meaning: "The private key, for the sender's `--sign-key`." },
        Term { name: "NAME.pub", meaning: "The public key, for each receiver's `--trust`." },
        Term { name: "NAME.secret", meaning: "The shared secret, for `--secret` at both ends." },
    ],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-recv`(1), `ssh-keygen`(1)",
};

const DEMO: Extras = Extras {
    examples: &[Example {
        purpose: "Deliver a file of your own. No packet leaves the machine:",
        lines: &["rqcast demo lab.img"],
    }],
    files: &[],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-recv`(1)",
};
