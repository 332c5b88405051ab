//! What the tests share: running `vate`, and reading what it says.

pub mod appliance;
pub mod export;
pub mod namespaces;
pub mod nats;
pub mod traffic;
pub mod tshark;
pub mod webhook;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use serde::Deserialize;
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Row {
    pub time: String,
    pub measure: String,
    pub window: u32,
    pub host: String,
    pub count: u64,
    pub low: u64,
    pub high: Option<u64>,
    pub partial: bool,
}

/// The count of each host, of rows that name each once.
pub fn counts(rows: &[Row]) -> BTreeMap<String, u64> {
    let counts: BTreeMap<_, _> = rows.iter().map(|row| (row.host.clone(), row.count)).collect();
    assert_eq!(counts.len(), rows.len(), "a host has several rows");
    counts
}

pub fn error(count: u64, truth: u64) -> f64 {
    (count as f64 / truth as f64 - 1.0).abs()
}

/// Says that the calling test cannot run, because the machine lacks what it `needs`. The test fails
/// instead if `VATE_MUST_RUN` lists that need, as `.ci/run` does for all that the machine has.
#[track_caller]
pub fn skip(needs: &str, why: &str) {
    let promised = std::env::var("VATE_MUST_RUN").unwrap_or_default();
    assert!(!promised.split(' ').any(|need| need == needs), "this test must run, but {why}");
    let test = std::thread::current().name().unwrap_or_default().to_string();
    // Past the harness, which would hide it.
    std::io::stderr().write_all(format!("SKIPPED {test}: {why}\n").as_bytes()).unwrap();
}

/// Lets time pass where the time itself is the test's input: the length of a fault, the delay of a
/// network, or the moment of a kill. To wait for vate to do something, use [`eventually`].
pub fn let_pass(time: Duration) {
    std::thread::sleep(time);
}

/// Polls until `attempt` gives something. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        match attempt() {
            Some(value) => return value,
            None => assert!(Instant::now() < deadline, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A folder of a test's own, in which its commands run.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Writes `cert.pem`, self-signed for loopback, and `key.pem`.
    pub fn certificate(&self) {
        self.shell(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem",
        );
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_vate"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    /// Returns the command as it runs on an emulated CPU that has neither AVX2 nor AVX.
    pub fn command_without_avx2(&self, line: &str) -> Command {
        let mut command = Command::new("qemu-x86_64");
        command
            .args(["-cpu", "Westmere", env!("CARGO_BIN_EXE_vate")])
            .args(line.split_whitespace());
        command.current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Running {
        let [out, err] = [(); 2]
            .map(|()| tempfile::NamedTempFile::new_in(self.0.path()).unwrap().keep().unwrap());
        Running {
            child: command.stdout(out.0).stderr(err.0).spawn().unwrap(),
            out: out.1,
            err: err.1,
        }
    }

    pub fn start(&self, line: &str) -> Running {
        self.spawn(&mut self.command(line))
    }

    pub fn vate(&self, line: &str) -> Outcome {
        self.start(line).wait()
    }

    /// The rows of a command that must succeed.
    pub fn rows(&self, line: &str) -> Vec<Row> {
        self.vate(&format!("{line} --format jsonl")).ok().rows()
    }

    /// Runs a shell script that must succeed, with `$VATE` naming the binary.
    pub fn shell(&self, script: &str) -> Outcome {
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", script]).env("VATE", env!("CARGO_BIN_EXE_vate"));
        self.spawn(shell.current_dir(self.0.path()).stdin(Stdio::null())).wait().ok()
    }
}

/// A process of ours. It is killed if the test ends first.
pub struct Running {
    child: Child,
    out: PathBuf,
    err: PathBuf,
}

fn whole_lines(path: &Path) -> String {
    let text = std::io::read_to_string(File::open(path).unwrap()).unwrap();
    text[..text.rfind('\n').map_or(0, |end| end + 1)].into()
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn stdin(&mut self) -> std::process::ChildStdin {
        self.child.stdin.take().unwrap()
    }

    pub fn so_far(&self) -> Outcome {
        Outcome { status: None, out: whole_lines(&self.out), err: whole_lines(&self.err) }
    }

    /// Waits until `found` gives something of its output so far.
    #[track_caller]
    pub fn until<T>(&mut self, what: &str, mut found: impl FnMut(&Outcome) -> Option<T>) -> T {
        eventually(what, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let found = found(&self.so_far());
            assert!(found.is_some() || !has_ended, "it ended before {what}: {}", self.so_far().err);
            found
        })
    }

    #[track_caller]
    pub fn until_logged(&mut self, text: &str) {
        self.until(text, |outcome| outcome.err.contains(text).then_some(()));
    }

    #[track_caller]
    pub fn until_row(&mut self, wanted: impl Fn(&Row) -> bool) -> Row {
        self.until("a row", |outcome| outcome.rows().into_iter().find(&wanted))
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Stops the first thread whose name has `name` in it, and no other.
    pub fn freeze_thread(&self, name: &str) -> Pid {
        let mut tasks = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten();
        let task =
            tasks.find(|task| fs::read_to_string(task.path().join("comm")).unwrap().contains(name));
        let thread = Pid::from_raw(task.unwrap().file_name().to_str().unwrap().parse().unwrap());
        ptrace::seize(thread, ptrace::Options::empty()).unwrap();
        ptrace::interrupt(thread).unwrap();
        wait::waitpid(thread, Some(wait::WaitPidFlag::__WALL)).unwrap();
        thread
    }

    /// Waits until it has written so many more bytes, to any file.
    pub fn until_written(&self, bytes: u64) {
        let written = || {
            let io = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
            io.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse::<u64>().ok()).unwrap()
        };
        let before = written();
        eventually("frames to leave", || (written() - before > bytes).then_some(()));
    }

    pub fn stop(self, signal: Signal) -> Outcome {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(mut self) -> Outcome {
        let status = eventually("the process to end", || self.child.try_wait().unwrap()).code();
        Outcome { status, ..self.so_far() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Outcome {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Outcome {
    #[track_caller]
    pub fn ok(self) -> Self {
        self.ends(0, "")
    }

    /// Checks the exit status, and that the log holds `text`.
    #[track_caller]
    pub fn ends(self, status: i32, text: &str) -> Self {
        assert!(
            self.status == Some(status) && self.err.contains(text),
            "status {:?}, without {text:?}: {}",
            self.status,
            self.err
        );
        self
    }

    pub fn rows(&self) -> Vec<Row> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
