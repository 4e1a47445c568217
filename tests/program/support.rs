//! Running the program, and the files and packets around it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use serde_json::Value;

use crate::lan;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_rqcast");
/// The symbol size at the usual MTU.
pub(crate) const T: usize = 1452;
/// Far beyond what anything needs: it only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(90);
/// How often a condition that is waited for is looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The Ethernet, IPv4 and UDP headers of a captured frame.
const FRAME_HEADERS: usize = 42;

/// Runs the calling test again in namespaces of its own, where `lo` carries multicast.
pub(crate) fn isolated(test: impl FnOnce(&Place)) {
    if lan::is_inside() {
        lan::sh("ip link set lo up multicast on");
        return test(&Place::new());
    }
    let Some(mut command) = lan::respawn() else {
        return lan::skip("it needs `unshare`, `ip`, and a kernel that allows user namespaces");
    };
    let output = command
        .args(["--exact", std::thread::current().name().unwrap(), "--nocapture"])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
}

/// Whether the tools are installed. If not, the test is to be skipped.
pub(crate) fn has(tools: &[&str]) -> bool {
    for tool in tools {
        if !lan::is_installed(tool) {
            lan::skip(&format!("`{tool}` is not installed"));
            return false;
        }
    }
    true
}

pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

pub(crate) fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A test's working directory.
pub(crate) struct Place {
    directory: tempfile::TempDir,
    runs: AtomicUsize,
}

impl Place {
    pub(crate) fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap(), runs: AtomicUsize::new(0) }
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(&name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Writes a file of random bytes that depend on its name and length.
    pub(crate) fn file(&self, name: &str, length: usize) -> Vec<u8> {
        let content = random_bytes(
            name.bytes().fold(length as u64, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte)),
            length,
        );
        self.write(name, &content);
        content
    }

    pub(crate) fn holds(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> bool {
        let is_as_long = self
            .path(&name)
            .metadata()
            .is_ok_and(|found| found.len() == content.as_ref().len() as u64);
        is_as_long && fs::read(self.path(name)).is_ok_and(|found| found == content.as_ref())
    }

    pub(crate) fn await_file(&self, name: &str, content: impl AsRef<[u8]>) {
        wait_until(name, || self.holds(name, &content));
    }

    /// The names in a directory, without the receiver's state.
    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        let names = fs::read_dir(self.path(name))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().file_name());
        let mut names: Vec<String> = names
            .map(|name| name.to_string_lossy().into())
            .filter(|name| name != ".rqcast")
            .collect();
        names.sort();
        names
    }

    /// Runs a shell script here, and returns what it prints.
    pub(crate) fn sh(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).env("RQCAST", PROGRAM);
        self.spawn(command, "").exits(0).stdout()
    }

    pub(crate) fn spawn(&self, mut command: Command, arguments: &str) -> Process {
        let is_networked = ["send ", "recv ", "relay ", "daemon ", "doctor"]
            .iter()
            .any(|start| arguments.starts_with(start));
        let is_harmless =
            ["--pcap", "--check", "--group 127.0.0.1"].iter().any(|flag| arguments.contains(flag));
        assert!(
            lan::is_inside() || !is_networked || is_harmless,
            "multicast belongs in a namespace"
        );
        let run = self.runs.fetch_add(1, Ordering::Relaxed);
        fs::create_dir_all(self.path("logs")).unwrap();
        let [stdout, stderr] = ["out", "err"].map(|kind| self.path(format!("logs/{run}.{kind}")));
        command
            .args(shlex::split(arguments).unwrap())
            .current_dir(&self.directory)
            .env_remove("RUST_LOG")
            .env_remove("STATE_DIRECTORY")
            .env("XDG_STATE_HOME", self.path("logs/state"))
            .stdin(Stdio::piped());
        let child = command
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn()
            .unwrap();
        Process { child, arguments: arguments.into(), stdout, stderr }
    }

    pub(crate) fn start(&self, arguments: &str) -> Process {
        self.spawn(Command::new(PROGRAM), arguments)
    }

    /// Starts a receiver, and waits until it hears.
    pub(crate) fn listen(&self, arguments: &str) -> Process {
        let receiver = self.start(&format!("recv {arguments}"));
        receiver.await_log("listening");
        receiver
    }

    pub(crate) fn run(&self, arguments: &str, code: i32) -> Process {
        self.start(arguments).exits(code)
    }

    /// The packets that a sender with these arguments makes.
    pub(crate) fn packets(&self, arguments: &str) -> Vec<Vec<u8>> {
        self.run(&format!("send --pcap sent.pcap {arguments}"), 0);
        let frames =
            PcapReader::new(File::open(self.path("sent.pcap")).unwrap()).unwrap().into_iter();
        frames.map(|frame| frame.unwrap().data()[FRAME_HEADERS..].to_vec()).collect()
    }

    /// Has a receiver read these packets from a capture.
    pub(crate) fn replay(
        &self,
        packets: impl IntoIterator<Item = Vec<u8>>,
        arguments: &str,
        code: i32,
    ) -> Process {
        let mut writer = PcapWriter::new(std::io::BufWriter::new(
            File::create(self.path("heard.pcap")).unwrap(),
        ))
        .unwrap();
        for (packet, index) in packets.into_iter().zip(0..) {
            let mut frame = Vec::new();
            etherparse::PacketBuilder::ethernet2([2; 6], [1; 6])
                .ipv4([192, 0, 2, 1], [239, 1, 1, 1], 1)
                .udp(9, 4001)
                .write(&mut frame, &packet)
                .unwrap();
            let time = Duration::from_secs(1_800_000_000) + Duration::from_micros(50) * index;
            writer
                .write_packet(&PcapPacket::new(time, frame.len() as u32, frame).unwrap())
                .unwrap();
        }
        drop(writer);
        self.run(&format!("recv --pcap heard.pcap {arguments}"), code)
    }
}

/// Fails if the reference lacks this event, or one of its fields.
fn assert_documented(event: &Value) {
    let reference = include_str!("../../docs/reference/events.md");
    let (introduction, _) = reference.split_once("\n## ").unwrap();
    let row_start = format!("| `{}` |", event["event"].as_str().unwrap());
    let rows: String = reference.lines().filter(|line| line.starts_with(&row_start)).collect();
    assert!(!rows.is_empty(), "the reference lacks {event}");
    for field in event.as_object().unwrap().keys() {
        let quoted = format!("`{field}`");
        assert!(
            rows.contains(&quoted) || introduction.contains(&quoted),
            "the reference lacks {quoted} of {event}"
        );
    }
}

/// A filter that loses this share of the packets.
pub(crate) fn lossy(percent: u32, seed: u64) -> impl FnMut(&Vec<u8>) -> bool + Send + 'static {
    let mut rng = fastrand::Rng::with_seed(seed);
    move |_| rng.u32(..100) >= percent
}

/// For our own packets.
pub(crate) fn is_data(packet: &[u8]) -> bool {
    packet.len() > 20 && packet[12..16] != [0; 4]
}

/// Killed when it is dropped.
pub(crate) struct Process {
    pub(crate) child: Child,
    arguments: String,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub(crate) fn stdout_bytes(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout_bytes()).into()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into()
    }

    #[track_caller]
    pub(crate) fn logged(&self, text: &str) -> &Self {
        assert!(self.log().contains(text), "the log lacks {text:?}");
        self
    }

    pub(crate) fn await_log(&self, text: &str) {
        wait_until(text, || self.log().contains(text));
    }

    /// The `--json` events of one kind so far.
    pub(crate) fn events(&self, kind: &str) -> Vec<Value> {
        let lines = self
            .stdout()
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(String::from)
            .collect::<Vec<_>>();
        lines
            .iter()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .inspect(assert_documented)
            .filter(|event| event["event"] == kind)
            .collect()
    }

    /// How many bytes it has read from files so far.
    pub(crate) fn bytes_read(&self) -> usize {
        let counters = fs::read_to_string(format!("/proc/{}/io", self.child.id())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(nix::unistd::Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub(crate) fn exits(mut self, code: i32) -> Self {
        wait_until("the exit", || !self.is_running());
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{}", self.arguments);
        self
    }

    #[track_caller]
    pub(crate) fn stop(self, code: i32) -> Self {
        self.signal(Signal::SIGINT);
        self.exits(code)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- {}\n{}",
                self.arguments,
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}

/// The flag that makes a sender's packets go through the [`Relay`].
pub(crate) const VIA_RELAY: &str = "--group 239.9.9.9:5000";

/// A socket that sends to the default group.
pub(crate) fn injector() -> UdpSocket {
    assert!(lan::is_inside());
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect("239.1.1.1:4001").unwrap();
    socket
}

/// Passes packets on to the default group if the filter, which may also change them, says so.
pub(crate) struct Relay(Arc<AtomicUsize>);

impl Relay {
    pub(crate) fn start(mut filter: impl FnMut(&mut Vec<u8>) -> bool + Send + 'static) -> Self {
        let output = injector();
        let input = UdpSocket::bind("239.9.9.9:5000").unwrap();
        input.join_multicast_v4(&Ipv4Addr::new(239, 9, 9, 9), &Ipv4Addr::LOCALHOST).unwrap();
        socket2::SockRef::from(&input).set_recv_buffer_size(8 << 20).unwrap();
        let count = Arc::new(AtomicUsize::new(0));
        let passed = count.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 2048];
            while let Ok(length) = input.recv(&mut buffer) {
                let mut packet = buffer[..length].to_vec();
                if filter(&mut packet) && output.send(&packet).is_ok() {
                    passed.fetch_add(1, Ordering::Relaxed);
                }
            }
        });
        Self(count)
    }

    pub(crate) fn losing(percent: u32) -> Self {
        let mut passes = lossy(percent, 1);
        Self::start(move |packet| passes(packet))
    }

    pub(crate) fn passed(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn await_more(&self, packets: usize) {
        let target = self.passed() + packets;
        wait_until("packets", || self.passed() >= target);
    }
}
