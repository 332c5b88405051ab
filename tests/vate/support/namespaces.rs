//! Network namespaces of a test's own: two hosts, and between them the box that the appliance runs in.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{Outcome, Running, Scratch, skip};

/// The hosts are `a` at 192.0.2.1 and `b` at 192.0.2.2. Each has an interface `wire`, whose other
/// end is in `box` and has the host's name.
pub struct Namespaces {
    prefix: String,
    pub scratch: Scratch,
}

impl Namespaces {
    pub fn new() -> Option<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        if !Command::new("unshare").args(["--net", "true"]).output().unwrap().status.success() {
            skip("namespaces", "network namespaces need root");
            return None;
        }
        let prefix = format!("vate{}-{}", std::process::id(), MADE.fetch_add(1, Relaxed));
        let namespaces = Self { prefix, scratch: Scratch::new() };
        let ns = &namespaces.prefix;
        namespaces.scratch.shell(&format!(
            "for name in box a b; do
                ip netns add {ns}$name
                ip netns exec {ns}$name sh -c 'echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6'
            done
            ip -n {ns}box link set lo up"
        ));
        namespaces.connect("a", 1);
        namespaces.connect("b", 2);
        Some(namespaces)
    }

    /// Lays the wire of the host `name`, whose address ends in `number`.
    pub fn connect(&self, name: &str, number: u8) {
        let ns = &self.prefix;
        self.scratch.shell(&format!(
            "ip -n {ns}box link add name {name} mtu 9000 up type veth peer name wire mtu 9000 netns {ns}{name}
            ip -n {ns}{name} address add 192.0.2.{number}/24 dev wire
            ip -n {ns}{name} link set dev wire up
            ip netns exec {ns}{name} ethtool -K wire tx off"
        ));
    }

    fn start(&self, name: &str, words: &[&str]) -> Running {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("{}{name}", self.prefix)]).args(words);
        self.scratch.spawn(command.current_dir(self.scratch.path("")))
    }

    /// Starts vate in the box.
    pub fn vate(&self, line: &str) -> Running {
        let words = [env!("CARGO_BIN_EXE_vate")].into_iter().chain(line.split_whitespace());
        self.start("box", &words.collect::<Vec<_>>())
    }

    /// Should the test itself be killed, the script still stops.
    pub fn begin(&self, name: &str, script: &str) -> Running {
        self.start(name, &["timeout", "200", "bash", "-euc", script])
    }

    #[track_caller]
    pub fn shell(&self, name: &str, script: &str) -> Outcome {
        self.begin(name, script).wait().ok()
    }

    /// Asks the appliance, at its default address.
    pub fn get(&self, path: &str) -> String {
        // `echo` ends the answer's last line, and its newline is no part of the answer.
        let out = self.shell("box", &format!("curl --silent '127.0.0.1:9469{path}' && echo")).out;
        out.strip_suffix('\n').unwrap_or(&out).into()
    }

    /// Has host `a` send all of 10.0.0.0/8 down its wire, where nobody answers.
    pub fn route_to_nowhere(&self) {
        self.shell(
            "a",
            "ip neighbour add 192.0.2.9 lladdr 02:00:00:00:00:09 dev wire
            ip route add 10.0.0.0/8 via 192.0.2.9",
        );
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        for name in ["a", "b", "box"] {
            let namespace = format!("{}{name}", self.prefix);
            let _ = Command::new("ip").args(["netns", "delete", &namespace]).status();
        }
    }
}
