//! A real nats-server on loopback, and a plain client for it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::appliance::{LOOPING, RUN_FILE};
use super::{Running, Scratch, eventually};

pub struct Cluster {
    pub scratch: Scratch,
    server: Option<Running>,
    pub port: u16,
}

impl Cluster {
    /// `server` is more of the server's configuration, and `settings` of vate's.
    pub fn new(server: &str, settings: &str) -> Self {
        let mut cluster = Self { scratch: Scratch::new(), server: None, port: 0 };
        if server.contains("tls") {
            cluster.scratch.certificate();
        }
        cluster.scratch.write("nats.conf", server);
        cluster.start_server();
        let url =
            format!("sketch.seed = 918273645\ncluster.url = 'nats://127.0.0.1:{}'\n", cluster.port);
        cluster.scratch.write("a.toml", format!("{LOOPING}{url}{settings}"));
        cluster
    }

    /// On a free port at first, and then on the same.
    pub fn start_server(&mut self) {
        let port = if self.port == 0 { -1 } else { self.port.into() };
        let server = start_server(&self.scratch, &format!("-sd store -c nats.conf -p {port}"));
        let log = server.so_far().err;
        self.port = log
            .split_once("connections on 127.0.0.1:")
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        self.server = Some(server);
    }

    pub fn kill_server(&mut self) {
        self.server.take().unwrap().stop(Signal::SIGKILL);
    }

    pub fn live_edge(&self, name: &str, more: &str) -> Running {
        let ports = format!(
            "--set dpdk.ports=['net_pcap0,rx_pcap={name}.pcap,infinite_rx=1','net_null1,no-rx=1']"
        );
        self.scratch.start(&format!("{RUN_FILE} --set cluster.edge={name} {ports} {more}"))
    }

    /// A plain NATS client.
    pub fn client(&self) -> BufReader<TcpStream> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.write_all(b"CONNECT {\"verbose\":false}\r\n").unwrap();
        BufReader::new(stream)
    }
}

pub fn start_server(scratch: &Scratch, options: &str) -> Running {
    let mut command = Command::new("nats-server");
    command.args(["-js", "-a", "127.0.0.1"]).args(options.split_whitespace());
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let mut server = scratch.spawn(command.current_dir(scratch.path("")).env("PATH", path));
    server.until_logged("Server is ready");
    server
}

/// Asks JetStream's API, as the `nats` command would.
pub fn ask(cluster: &Cluster, subject: &str, body: &Value) -> Value {
    let mut client = cluster.client();
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let request =
        format!("SUB answer 1\r\nPUB $JS.API.{subject} answer {}\r\n{body}\r\n", body.len());
    client.get_mut().write_all(request.as_bytes()).unwrap();
    serde_json::from_slice(&eventually("an answer", || received(&mut client).pop()).1).unwrap()
}

/// Waits until the server has dealt with all that the client sent.
pub fn flush(client: &mut BufReader<TcpStream>) {
    client.get_mut().write_all(b"PING\r\n").unwrap();
    client.lines().find(|line| line.as_ref().unwrap() == "PONG").unwrap().unwrap();
}

pub fn publish(client: &mut BufReader<TcpStream>, subject: &str, payload: &[u8]) {
    let line = format!("PUB {subject} {}\r\n", payload.len());
    client.get_mut().write_all(&[line.as_bytes(), payload, b"\r\n"].concat()).unwrap();
}

/// The messages that the client's subscriptions have brought so far, each with its subject.
pub fn received(client: &mut BufReader<TcpStream>) -> Vec<(String, Vec<u8>)> {
    client.get_mut().write_all(b"PING\r\n").unwrap();
    messages_in(client)
}

/// Reads the NATS protocol up to a PONG or the end.
pub fn messages_in(protocol: &mut impl BufRead) -> Vec<(String, Vec<u8>)> {
    let mut messages = Vec::new();
    loop {
        let mut line = String::new();
        protocol.read_line(&mut line).unwrap();
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] | ["PONG"] => return messages,
            ["MSG" | "PUB", subject, .., length] => {
                let mut payload = vec![0; length.parse::<usize>().unwrap() + 2];
                protocol.read_exact(&mut payload).unwrap();
                payload.truncate(payload.len() - 2);
                messages.push((subject.into(), payload));
            }
            _ => {}
        }
    }
}

/// A message's header, items and samples, as docs/formats.md lays them out.
pub fn parts(message: &[u8]) -> (&[u8], &[u8], &[u8]) {
    let (header, body) = message.split_at(56);
    let items = u32::from_le_bytes(header[48..52].try_into().unwrap());
    let (items, samples) = body.split_at(8 * items as usize);
    (header, items, samples)
}
