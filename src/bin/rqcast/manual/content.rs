//! What each command's page says beyond its flags. Backquotes mark what is set in bold.

use super::page::{PROGRAM_PAGE, Term};

/// The sections that follow a command's flags.
pub(super) struct Extras {
    pub(super) files: &'static [Term],
    pub(super) environment: &'static [Term],
    pub(super) see_also: &'static str,
}

/// Returns the sections for the program or one of its commands.
pub(super) fn extras(command: &str) -> Extras {
    match command {
        PROGRAM_PAGE => PROGRAM,
        "send" => SEND,
        "recv" => RECV,
        "daemon" => DAEMON,
        "status" | "pause" | "resume" | "rate" => STATUS,
        "audit" | "rollback" => ROLLBACK,
        "doctor" => DOCTOR,
        "keygen" => KEYGEN,
        "demo" | "relay" => ONLY_REFERENCES,
        _ => panic!("`{command}` needs a manual page; add its sections in this file"),
    }
}

pub(super) const EXIT_CODES: [Term; 4] = [
    Term { name: "0", meaning: "All is done, or a run without an end was stopped." },
    Term { name: "1", meaning: "The command could not start, or some file failed." },
    Term { name: "2", meaning: "The flags, the keys or the config are wrong." },
    Term { name: "3", meaning: "The run ended before all was delivered." },
];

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
    files: &[CONFIG_FILE, EXAMPLE_CONFIGS],
    environment: &[Term {
        name: "RUST_LOG",
        meaning: "What to log, such as `debug`. It overrides `-v` and `-q`.",
    }],
    see_also: "`rqcast-send`(1), `rqcast-recv`(1), `rqcast-daemon`(1), `rqcast.toml`(5)",
};

const SEND: Extras = Extras {
    files: &[Term {
        name: "/var/tmp",
        meaning: "Holds bundles of small files, and standard input, while they are sent. They \
                  have no names there, and go when the sender ends.",
    }],
    environment: &[Term { name: "TMPDIR", meaning: "Is used in place of /var/tmp." }],
    see_also: "`rqcast`(1), `rqcast-recv`(1), `rqcast-keygen`(1), `rqcast.toml`(5)",
};

const RECV: Extras = Extras {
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
        name: "RQCAST_NAME, RQCAST_SIZE, RQCAST_SHA256, RQCAST_CHECK, RQCAST_SIGNER",
        meaning: "Are set for the command of `--exec`: the file's path under OUT, its size in \
                  bytes, its digest, and how it was checked (`sha256`, `md5` or `unverified`).",
    }],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-doctor`(1), `rqcast.toml`(5)",
};

const DAEMON: Extras = Extras {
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
    files: &[SYSTEM_SOCKET, USER_SOCKET],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-daemon`(1), `rqcast.toml`(5)",
};

const ROLLBACK: Extras =
    Extras { files: &[], environment: &[], see_also: "`rqcast`(1), `rqcast-recv`(1)" };

const DOCTOR: Extras =
    Extras { files: &[SYSCTL_FILE], environment: &[], see_also: "`rqcast`(1), `rqcast-recv`(1)" };

const KEYGEN: Extras = Extras {
    files: &[
        Term { name: "NAME.key", meaning: "The private key, for the sender's `--sign-key`." },
        Term { name: "NAME.pub", meaning: "The public key, for each receiver's `--trust`." },
        Term { name: "NAME.secret", meaning: "The shared secret, for `--secret` at both ends." },
    ],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-recv`(1), `ssh-keygen`(1)",
};

const ONLY_REFERENCES: Extras = Extras {
    files: &[],
    environment: &[],
    see_also: "`rqcast`(1), `rqcast-send`(1), `rqcast-recv`(1)",
};
