//! Runs the commands of the guide, with all its pages at once on one LAN.
//!
//! In a `console` block, `HOST$ COMMAND` runs on that host. The lines below it must be among what
//! it prints, apart from their numbers. Hosts run at the same time, and each host's commands run in
//! order. A command that is followed by `^C` is interrupted once it has printed its lines. A block
//! with `title="HOST:PATH"` is a file on that host, and one with `title="PATH"` is a file on all.
//!
//! With `RQCAST_REGENERATE=1`, the test writes what a command prints below it, if nothing stands there.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::lan::Lan;
use crate::support::{PROGRAM, Place, Process, has, isolated, random_bytes, wait_until};

/// The pages name these places of a real host. Here they lie in each host's own directory.
const SYSTEM_PATHS: [&str; 4] = ["/etc/rqcast", "/var/lib/rqcast", "/srv/", "/dev/sda"];

/// These stand in for the programs that need a real host.
const STAND_INS: &str = r#"
reboot() { :; }
chgrp() { test -e "$2"; }
scp() { local to=${!#}; local path=${to#*:}; cp "${@:1:$#-1}" "../${to%%:*}/${path#"$PWD/"}"; }
systemctl() {
    local config=$PWD/etc/rqcast/rqcast.toml
    case $1 in
    enable)
        rqcast daemon --config "$config" >daemon.log 2>&1 &
        echo $! >daemon.pid
        until rqcast status >/dev/null 2>&1; do kill -0 $! || return 1; sleep 0.1; done ;;
    reload) rqcast daemon --check --config "$config" >/dev/null && kill -HUP "$(cat daemon.pid)" ;;
    *) return 1 ;;
    esac
}
"#;

/// Words that change with the size of the number before them.
const UNITS: [&str; 9] = ["s", "ms", "B", "kB", "MB", "bit/s", "kbit/s", "Mbit/s", "Gbit/s"];

struct Step {
    host: String,
    command: String,
    output: Vec<String>,
    is_interrupted: bool,
}

enum Piece {
    Text(String),
    Console(Vec<Step>),
}

struct Page {
    path: PathBuf,
    pieces: Vec<Piece>,
    /// The titles and contents of the files that the page shows.
    files: Vec<(String, String)>,
}

impl Page {
    fn read(path: PathBuf) -> Self {
        let text = fs::read_to_string(&path).unwrap();
        let mut page = Self { path, pieces: Vec::new(), files: Vec::new() };
        for (index, piece) in text.split("```").enumerate() {
            let (info, body) = piece.split_once('\n').unwrap_or_default();
            let is_block = index % 2 == 1;
            if is_block && info == "console" && !body.starts_with('$') {
                page.pieces.push(Piece::Console(parse_steps(body)));
                continue;
            }
            if is_block && let Some(title) = info.split('"').nth(1) {
                page.files.push((title.into(), body.into()));
            }
            page.pieces.push(Piece::Text(piece.into()));
        }
        page
    }

    fn hosts(&self) -> Vec<String> {
        let mut hosts = Vec::new();
        for piece in &self.pieces {
            let Piece::Console(steps) = piece else { continue };
            for step in steps {
                if !hosts.contains(&step.host) {
                    hosts.push(step.host.clone());
                }
            }
        }
        hosts
    }

    fn write(&self) {
        let render = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Console(steps) => {
                let mut lines = vec!["console".to_owned()];
                for step in steps {
                    lines.push(format!("{}$ {}", step.host, step.command));
                    lines.extend(step.output.iter().cloned());
                    lines.extend(step.is_interrupted.then(|| "^C".to_owned()));
                }
                lines.join("\n") + "\n"
            }
        };
        fs::write(&self.path, self.pieces.iter().map(render).collect::<Vec<_>>().join("```"))
            .unwrap();
    }
}

fn parse_steps(body: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for line in body.lines() {
        match line.split_once("$ ") {
            Some((host, command)) if host.chars().all(char::is_alphanumeric) => {
                let (host, command) = (host.into(), command.into());
                steps.push(Step { host, command, output: Vec::new(), is_interrupted: false });
            }
            _ if line == "^C" => steps.last_mut().unwrap().is_interrupted = true,
            _ => steps.last_mut().unwrap().output.push(line.into()),
        }
    }
    steps
}

/// The words of a line that do not depend on the run.
fn stable_words(line: &str) -> Vec<&str> {
    let is_stable = |word: &&str| {
        let is_number = word.starts_with(|first: char| first.is_ascii_digit());
        let is_digest = word.contains('…') || word.len() >= 40;
        !word.is_empty() && !is_number && !is_digest && !UNITS.contains(word)
    };
    line.split([' ', '(', ')', ',', ';']).filter(is_stable).collect()
}

struct Host<'a> {
    place: &'a Place,
    name: String,
    number: usize,
    home: PathBuf,
}

impl Host<'_> {
    /// Gives the host all the files that any page takes for granted.
    fn furnish(&self, files: &[(String, String)]) {
        let write = |name: &str, content: &[u8]| self.place.write(self.home.join(name), content);
        for directory in ["run", "etc/rqcast", "srv", "var/lib/rqcast/outbox"] {
            fs::create_dir_all(self.home.join(directory)).unwrap();
        }
        let old_model = random_bytes(1, 8_000_000);
        if ["server", "mirror", "near"].contains(&self.name.as_str()) {
            write("lab.img", &random_bytes(2, 4_000_000));
            write("report.pdf", &random_bytes(3, 300_000));
            write("outbox/report.pdf", &random_bytes(3, 300_000));
            write("app.log", b"the pump has started\n");
            write("app/VERSION", b"1.4\n");
            write("app/bin/server", &random_bytes(4, 200_000));
            write("last-week/model.bin", &old_model);
            write(
                "model.bin",
                &[&old_model[..4_000_000], b"new", &old_model[4_000_000..]].concat(),
            );
        } else {
            write("dev/sda", &vec![0; 5_000_000]);
        }
        if ["gpu01", "gpu02"].contains(&self.name.as_str()) {
            write("models/model.bin", &old_model);
        }
        for (title, content) in files {
            let (host, path) = title.split_once(':').unwrap_or((&self.name, title));
            if host == self.name {
                write(path.trim_start_matches('/'), self.relocate(content).as_bytes());
            }
        }
    }

    fn relocate(&self, text: &str) -> String {
        let text =
            text.replace("daemon --check", "daemon --check --config /etc/rqcast/rqcast.toml");
        let home = self.home.display();
        SYSTEM_PATHS.iter().fold(text, |text, path| text.replace(path, &format!("{home}{path}")))
    }

    fn start(&self, step: &Step) -> Process {
        let script = format!(
            "exec 2>&1; mount --bind run /run; mount --bind ../hosts /etc/hosts; hostname {}\n{STAND_INS}\n{}",
            self.name,
            self.relocate(&step.command)
        );
        let programs = Path::new(PROGRAM).parent().unwrap().display();
        let mut command = Lan.command(self.number, "unshare");
        command.args(["--uts", "env", "--chdir"]).arg(&self.home).args(["bash", "-c", &script]);
        command.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
        command.env("XDG_STATE_HOME", self.home.join("state")).process_group(0);
        self.place.spawn(command, "")
    }

    fn output(&self, process: &Process) -> Vec<String> {
        let text = process.stdout().replace(self.home.to_str().unwrap(), "");
        let shorten = |word: &str| match word.len() {
            64 if word.bytes().all(|byte| byte.is_ascii_hexdigit()) => format!("{}…", &word[..12]),
            _ => word.to_owned(),
        };
        text.lines()
            .map(|line| line.split(' ').map(shorten).collect::<Vec<_>>().join(" "))
            .collect()
    }

    fn missing_line<'s>(&self, step: &'s Step, process: &Process) -> Option<&'s String> {
        let printed = self.output(process);
        let is_printed =
            |line: &&String| printed.iter().any(|found| stable_words(found) == stable_words(line));
        step.output.iter().find(|line| !is_printed(line))
    }

    /// `interruption` holds back `^C` until all such commands of the block have printed their lines.
    fn run(&self, steps: &mut [&mut Step], interruption: &Barrier) {
        for index in 0..steps.len() {
            if steps[index].command == "echo $?" {
                continue;
            }
            let shown_code = steps.get(index + 1).filter(|next| next.command == "echo $?");
            let code = shown_code.map_or(0, |next| next.output[0].parse().unwrap());
            let step = &mut *steps[index];
            let mut process = self.start(step);
            if step.is_interrupted {
                self.await_lines(step, &process);
                interruption.wait();
            } else {
                wait_until(&step.command, || !process.is_running());
                let exit = process.child.wait().unwrap().code();
                assert_eq!(exit, Some(code), "`{}` printed:\n{}", step.command, process.stdout());
            }
            if is_regenerating() && step.output.is_empty() {
                step.output = self.output(&process);
            } else if let Some(line) = self.missing_line(step, &process) {
                panic!("`{}` did not print `{line}`, but:\n{}", step.command, process.stdout());
            }
            if step.is_interrupted {
                killpg(Pid::from_raw(process.child.id() as i32), Signal::SIGKILL).unwrap();
            }
        }
    }

    /// Returns also if the lines never come, so that the other hosts are not left waiting.
    fn await_lines(&self, step: &Step, process: &Process) {
        let tenths = if step.output.is_empty() { 45 } else { 600 };
        for _ in 0..tenths {
            if !step.output.is_empty() && self.missing_line(step, process).is_none() {
                return;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        if let Ok(pid) = fs::read_to_string(self.home.join("daemon.pid")) {
            let _ =
                nix::sys::signal::kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGKILL);
        }
    }
}

fn is_regenerating() -> bool {
    std::env::var_os("RQCAST_REGENERATE").is_some()
}

/// A sender with no way back must not start before its receivers, so the hosts start in the order
/// of the page, and each only when the one before it has had time to listen.
fn run_block(steps: &mut [Step], hosts: &BTreeMap<String, Host<'_>>) {
    let interruption = Barrier::new(steps.iter().filter(|step| step.is_interrupted).count());
    let mut by_host: Vec<(&Host<'_>, Vec<&mut Step>)> = Vec::new();
    for step in steps {
        match by_host.iter_mut().find(|(host, _)| host.name == step.host) {
            Some((_, steps)) => steps.push(step),
            None => by_host.push((&hosts[&step.host], vec![step])),
        }
    }
    std::thread::scope(|scope| {
        for (host, mut steps) in by_host {
            let listens =
                steps[0].command.contains("rqcast recv") && !steps[0].command.contains("--connect");
            let interruption = &interruption;
            let thread = scope.spawn(move || host.run(&mut steps, interruption));
            if listens {
                wait_until("a receiver", || thread.is_finished() || has_udp_socket(host.number));
            }
        }
    });
}

fn has_udp_socket(host: usize) -> bool {
    let table = Lan.command(host, "cat").arg("/proc/net/udp").output().unwrap().stdout;
    String::from_utf8(table).unwrap().contains(":0FA1 ")
}

fn run_page(place: &Place, page: &mut Page, first_number: usize) {
    let directory = place.path(page.path.file_stem().unwrap());
    let mut hosts = BTreeMap::new();
    for (name, number) in page.hosts().into_iter().zip(first_number..) {
        let host = Host { place, home: directory.join(&name), name: name.clone(), number };
        host.furnish(&page.files);
        hosts.insert(name, host);
    }
    let names = hosts.values().map(|host| format!("10.9.0.{} {}\n", host.number, host.name));
    place.write(directory.join("hosts"), names.collect::<String>());
    for piece in &mut page.pieces {
        if let Piece::Console(steps) = piece {
            run_block(steps, &hosts);
        }
    }
    if is_regenerating() {
        page.write();
    }
}

fn run_pages(paths: Vec<PathBuf>) {
    if !has(&["bash", "hostname", "zstd"]) {
        return;
    }
    isolated(|place| {
        let mut pages: Vec<Page> = paths.into_iter().map(Page::read).collect();
        let hosts: usize = pages.iter().map(|page| page.hosts().len()).sum();
        assert!(hosts > 0, "no page has commands");
        Lan::new(hosts);
        std::thread::scope(|scope| {
            let mut first_number = 1;
            for page in &mut pages {
                let hosts = page.hosts().len();
                scope.spawn(move || run_page(place, page, first_number));
                first_number += hosts;
            }
        });
    });
}

fn project_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn pages_in(directory: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(project_path(directory)).unwrap().map(|entry| entry.unwrap().path());
    let mut pages: Vec<PathBuf> =
        entries.filter(|path| path.extension() == Some("md".as_ref())).collect();
    pages.sort();
    pages
}

#[test]
fn the_pages_of_the_guide_work_beside_each_other() {
    run_pages(pages_in("docs/guide"));
}

#[test]
fn the_commands_of_the_readme_work() {
    run_pages(vec![project_path("README.md")]);
}

#[test]
fn every_link_in_the_manual_leads_to_a_file() {
    let pages =
        [pages_in(""), pages_in("docs"), pages_in("docs/guide"), pages_in("docs/reference")];
    for page in pages.concat() {
        for rest in fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let target = rest.split([')', '#']).next().unwrap();
            assert!(page.with_file_name(target).exists(), "{} links to {target}", page.display());
        }
    }
}
