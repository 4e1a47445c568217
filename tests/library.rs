//! Sending and receiving from a program, by unicast on 127.0.0.1.

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io};

use rqcast::{ErrorKind, Outcome, ReceiveEvent, Receiver, SendEvent, Sender, SenderBuilder};

/// Far beyond what anything needs: it only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

fn free_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

fn sender_to(address: SocketAddr) -> SenderBuilder {
    Sender::builder().group(address)
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/keys").join(name)
}

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// Runs a test on a runtime of its own, and fails unless that also shuts down.
fn run(test: impl AsyncFnOnce(&Path) + Send + 'static) {
    let (done, is_done) = mpsc::channel();
    std::thread::spawn(move || {
        let directory = tempfile::tempdir().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(test(directory.path()));
        drop(runtime);
        drop(directory);
        done.send(()).unwrap();
    });
    is_done.recv_timeout(PATIENCE).expect("the test has failed or hangs");
}

async fn await_listening(receiver: &mut Receiver) {
    while !matches!(receiver.next_event().await.unwrap(), ReceiveEvent::Listening { .. }) {}
}

/// The paths of the files that are delivered from now until the end, in order of name.
async fn deliveries(receiver: &mut Receiver) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    while let Some(event) = receiver.next_event().await {
        if let ReceiveEvent::Delivered { path, size, is_verified, .. } = event {
            assert!(is_verified && path.metadata().unwrap().len() == size);
            paths.push(path);
        }
    }
    paths.sort();
    paths
}

/// Waits until a receiver that was dropped has let go of the directory.
async fn reopen(out: &Path) -> (Receiver, ReceiveEvent) {
    loop {
        let mut receiver = Receiver::builder(out).group(free_address()).start().unwrap();
        if let Some(first) = receiver.next_event().await {
            return (receiver, first);
        }
        assert_eq!(receiver.wait().await.unwrap_err().kind(), ErrorKind::File);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

#[test]
fn paths_and_bytes_arrive_signed_and_sealed() {
    run(async |directory| {
        let large = random_bytes(3_000_000);
        fs::create_dir(directory.join("tree")).unwrap();
        fs::write(directory.join("tree/a"), "from disk").unwrap();
        // A private key must be readable by its owner alone, which a checkout does not see to.
        for name in ["lab.key", "lab.secret"] {
            let mut copy = tempfile::NamedTempFile::new_in(directory).unwrap();
            io::copy(&mut fs::File::open(fixture(name)).unwrap(), &mut copy).unwrap();
            copy.persist(directory.join(name)).unwrap();
        }
        let address = free_address();
        let out = directory.join("out");
        let mut receiver = Receiver::builder(&out)
            .group(address)
            .trust(fixture("lab.pub"))
            .secret(directory.join("lab.secret"))
            .once()
            .start()
            .unwrap();
        let mut sender = sender_to(address)
            .path(directory.join("tree"))
            .bytes("deep/large", large.clone())
            .bytes("empty", [])
            .sign_key(directory.join("lab.key"))
            .secret(directory.join("lab.secret"))
            .expect(1)
            .start()
            .unwrap();

        let expected = ["deep/large", "empty", "tree/a"].map(|name| out.join(name));
        assert_eq!(deliveries(&mut receiver).await, expected);
        assert_eq!(receiver.wait().await.unwrap(), Outcome::Complete);
        assert!(fs::read(&expected[0]).unwrap() == large);
        assert_eq!(fs::read(&expected[2]).unwrap(), b"from disk");

        let mut events = Vec::new();
        while let Some(event) = sender.next_event().await {
            events.push(event);
        }
        assert!(events.iter().any(|event| matches!(event, SendEvent::Ready { entries: 4, .. })));
        assert!(events.iter().any(|event| matches!(event, SendEvent::Confirmed { .. })));
        assert!(matches!(events.last(), Some(SendEvent::Finished { bytes: 3_000_000.., .. })));
        assert_eq!(sender.wait().await.unwrap(), Outcome::Complete);
    });
}

#[test]
fn many_small_files_in_memory_stay_on_offer_for_a_latecomer() {
    run(async |directory| {
        let address = free_address();
        let mut builder = sender_to(address).rate(2_000_000);
        for number in 0..40 {
            builder = builder.bytes(number.to_string(), "small");
        }
        let _sender = builder.start().unwrap();
        // The first receiver outlasts the time after which small files on disk are bundled.
        let first = Receiver::builder(directory.join("first")).group(address);
        let outcome = first.timeout(Duration::from_secs(6)).start().unwrap().wait().await;
        assert_eq!(outcome.unwrap(), Outcome::Incomplete);

        let late = Receiver::builder(directory.join("late")).group(address);
        assert_eq!(deliveries(&mut late.once().start().unwrap()).await.len(), 40);
    });
}

#[test]
fn a_stream_goes_from_a_reader_to_a_writer() {
    run(async |directory| {
        let address = free_address();
        let content = random_bytes(3_000_000);
        let writer = fs::File::create(directory.join("copy")).unwrap();
        let mut receiver = Receiver::builder_for_writer(writer).group(address).start().unwrap();
        await_listening(&mut receiver).await;
        let reader = io::Cursor::new(content.clone());
        let sender =
            sender_to(address).reader(reader).name("log").stream().expect(1).start().unwrap();
        let handle = sender.handle();
        assert_eq!(sender.wait().await.unwrap(), Outcome::Complete);
        assert_eq!(receiver.wait().await.unwrap(), Outcome::Complete);
        assert!(fs::read(directory.join("copy")).unwrap() == content);
        assert!(handle.status().bytes > 3_000_000);
    });
}

#[test]
fn an_image_is_written_over_a_disk_and_an_observer_hears_of_it() {
    run(async |directory| {
        let address = free_address();
        let content = random_bytes(500_000);
        let disk = directory.join("disk");
        fs::write(&disk, vec![0; 1_000_000]).unwrap();
        let config =
            Receiver::builder_for_path(&disk).name("lab.img").group(address).build().unwrap();
        let (events, heard) = mpsc::channel();
        let receiver = config.start_with(move |event| events.send(event.clone()).unwrap()).unwrap();
        let sender =
            sender_to(address).bytes("lab.img", content.clone()).expect(1).start().unwrap();
        assert_eq!(sender.wait().await.unwrap(), Outcome::Complete);
        assert_eq!(receiver.wait().await.unwrap(), Outcome::Complete);
        assert!(fs::read(&disk).unwrap().starts_with(&content));
        assert!(
            heard
                .try_iter()
                .any(|event| matches!(event, ReceiveEvent::Delivered { size: 500_000, .. }))
        );
    });
}

#[test]
fn a_handle_stops_either_end_from_another_thread() {
    run(async |directory| {
        let address = free_address();
        let mut receiver = Receiver::builder(directory).group(address).start().unwrap();
        await_listening(&mut receiver).await;
        let endless = sender_to(address).bytes("a", "a").start().unwrap();
        let waiting = sender_to(address).bytes("b", "b").expect(2).start().unwrap();
        let handles = [receiver.stop_handle(), endless.stop_handle(), waiting.stop_handle()];
        std::thread::spawn(move || handles.map(|handle| handle.stop()));

        assert_eq!(tokio::spawn(receiver.wait()).await.unwrap().unwrap(), Outcome::Stopped);
        assert_eq!(tokio::spawn(endless.wait()).await.unwrap().unwrap(), Outcome::Stopped);
        assert_eq!(waiting.wait().await.unwrap(), Outcome::Stopped);
    });
}

#[test]
fn a_sender_that_is_dropped_falls_silent() {
    run(async |_| {
        let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let sender = sender_to(socket.local_addr().unwrap()).bytes("a", "a").start().unwrap();
        let mut packet = [0; 2000];
        socket.recv(&mut packet).await.unwrap();
        drop(sender);
        let silence = Duration::from_secs(1);
        while tokio::time::timeout(silence, socket.recv(&mut packet)).await.is_ok() {}
    });
}

#[test]
fn a_delivery_that_was_not_taken_before_a_drop_comes_from_the_next_receiver() {
    run(async |directory| {
        let address = free_address();
        let receiver = Receiver::builder(directory).group(address).start().unwrap();
        let sender = sender_to(address).bytes("a", "a").expect(1).start().unwrap();
        assert_eq!(sender.wait().await.unwrap(), Outcome::Complete);
        drop(receiver);

        let (mut receiver, mut event) = reopen(directory).await;
        while !matches!(event, ReceiveEvent::Delivered { .. }) {
            event = receiver.next_event().await.unwrap();
        }
        assert!(matches!(event, ReceiveEvent::Delivered { path, .. } if path.ends_with("a")));
    });
}

#[test]
fn a_runtime_shuts_down_while_both_ends_are_running() {
    run(async |directory| {
        let address = free_address();
        let mut receiver = Receiver::builder(directory).group(address).start().unwrap();
        let large = random_bytes(20_000_000);
        let sender = sender_to(address).bytes("a", large).rate(1_000_000).start().unwrap();
        while !matches!(receiver.next_event().await.unwrap(), ReceiveEvent::Receiving { .. }) {}
        std::mem::forget((sender, receiver));
    });
}

#[test]
fn errors_say_what_they_are_about() {
    let address = free_address();
    let file = move || sender_to(address).bytes("a", "a");
    assert_eq!(file().start().unwrap_err().kind(), ErrorKind::System);
    run(async move |directory| {
        for (builder, cure) in [
            (sender_to(address), "nothing to send"),
            (file().rate(0), "`rate`"),
            (file().repair(f64::NAN), "`repair`"),
            (file().expect(0), "`expect`"),
            (file().duration(Duration::ZERO), "`duration`"),
            (file().group(([127, 0, 0, 1], 0).into()), "port"),
            (file().bytes("../b", ""), "`bytes`"),
            (file().bytes("a", ""), "another name"),
            (file().bytes("a/b", ""), "another name"),
            (file().watch(directory), "not both"),
        ] {
            let error = builder.start().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Settings, "{error}");
            assert!(error.to_string().contains(cure), "{error}");
        }
        for path in [directory.join("absent"), "-".into()] {
            let error = file().path(path).start().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::File);
            assert_eq!(error.io_kind(), Some(io::ErrorKind::NotFound));
        }
        let error = file().sign_key(directory.join("absent")).start().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Key);
        let error = file().interface("absent0").start().unwrap().wait().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Network);

        let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
        let receiver = Receiver::builder(directory).group(taken.local_addr().unwrap());
        let error = receiver.start().unwrap().wait().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Network);
        assert_eq!(error.io_kind(), Some(io::ErrorKind::AddrInUse));
    });
}

/// What a library must leave alone: signals, the umask, limits, standard streams, the working
/// directory, and the calling thread's priority.
fn process_state() -> Vec<String> {
    let read = |name: &str| fs::read_to_string(format!("/proc/thread-self/{name}")).unwrap();
    let mut state = vec![read("limits")];
    let prefixes = ["SigBlk", "SigIgn", "SigCgt", "Umask", "Cpus_allowed"];
    let is_kept = |line: &&str| prefixes.iter().any(|prefix| line.starts_with(prefix));
    state.extend(read("status").lines().filter(is_kept).map(String::from));
    // After the name, these are the places of the nice value and the policy (proc_pid_stat(5)).
    let stat = read("stat");
    let fields: Vec<&str> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
    state.extend([fields[16].to_owned(), fields[38].to_owned()]);
    for link in ["fd/0", "fd/1", "fd/2", "cwd"] {
        state.push(format!("{:?}", fs::read_link(format!("/proc/self/{link}"))));
    }
    state
}

#[test]
fn a_delivery_changes_nothing_in_the_process() {
    run(async |directory| {
        let before = process_state();
        let address = free_address();
        fs::create_dir(directory.join("hot")).unwrap();
        fs::write(directory.join("hot/a"), random_bytes(1_000_000)).unwrap();
        let receiver = Receiver::builder(directory.join("out")).group(address).once().start();
        let _sender = sender_to(address).watch(directory.join("hot")).start().unwrap();
        assert_eq!(receiver.unwrap().wait().await.unwrap(), Outcome::Complete);
        assert!(directory.join("out/a").exists());
        assert_eq!(process_state(), before);
        assert!(!tracing::dispatcher::has_been_set());
    });
}

/// Cargo builds the examples for a plain `cargo test`, but not when it is told to run one test file.
fn example(name: &str) -> Command {
    let test = std::env::current_exe().unwrap();
    let program = test.parent().unwrap().with_file_name("examples").join(name);
    assert!(program.exists(), "run `cargo build --examples` first");
    Command::new(program)
}

#[test]
fn the_examples_deliver_to_each_other() {
    let directory = tempfile::tempdir().unwrap();
    let content = random_bytes(1_000_000);
    fs::write(directory.path().join("a"), &content).unwrap();
    let address = free_address().to_string();
    let start = |name: &str, path: &str| {
        let mut command = example(name);
        command.args([&address, path]).current_dir(&directory);
        command.stdout(Stdio::piped()).spawn().unwrap()
    };
    let receiver = start("receive", "out");
    let mut sender = start("send", "a");

    let received = receiver.wait_with_output().unwrap();
    if !received.status.success() {
        sender.kill().unwrap();
    }
    let sent = sender.wait_with_output().unwrap();
    assert!(received.status.success() && sent.status.success());
    assert!(String::from_utf8_lossy(&received.stdout).contains("\"out/a\": 1000000 bytes"));
    assert_eq!(sent.stdout, b"127.0.0.1 has everything\n");
    assert!(fs::read(directory.path().join("out/a")).unwrap() == content);
    assert_eq!(fs::read(directory.path().join("out/note.txt")).unwrap(), b"This came with a.\n");
}
