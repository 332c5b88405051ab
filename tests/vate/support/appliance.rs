//! A running appliance, and its HTTP side.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{Running, eventually};

/// Settings for one whose port loops `a.pcap`. More can follow it.
pub const LOOPING: &str = r#"
dpdk.ports = ["net_pcap0,rx_pcap=a.pcap,infinite_rx=1", "net_null1,no-rx=1"]
engine.buffers = 32
http.listen = "127.0.0.1:0"
network.inside = ["10.0.0.0/8"]
sketch.pool_bits = 20
window.slice = "100ms"
"#;

/// Runs on `a.toml`. Should the test itself be killed, the appliance still stops.
pub const RUN_FILE: &str = "run -c a.toml --duration 3m --format jsonl";

pub struct Http {
    pub address: String,
}

impl Http {
    pub fn of(vate: &mut Running) -> Self {
        let address = vate.until("HTTP", |so_far| {
            Some(so_far.err.split_once("serving on http://")?.1.lines().next()?.to_string())
        });
        Self { address: address.replace("0.0.0.0", "127.0.0.1") }
    }

    /// The status and the body of the answer to these bytes.
    pub fn send(&self, request: &str) -> (u16, String) {
        let (mut stream, mut answer) = (TcpStream::connect(&self.address).unwrap(), Vec::new());
        // A server that refuses a request may hang up before it has all of it.
        let _ = stream.write_all(request.as_bytes());
        let _ = stream.read_to_end(&mut answer);
        let answer = String::from_utf8(answer).unwrap();
        let Some((head, body)) = answer.split_once("\r\n\r\n") else { return (0, answer) };
        (head[9..12].parse().unwrap(), body.into())
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address))
    }

    pub fn json(&self, path: &str) -> Value {
        let (status, body) = self.get(path);
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    /// Returns the sum of a metric's series.
    pub fn total(&self, metric: &str) -> u64 {
        let metrics = self.get("/metrics").1;
        let series = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(metric));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64).sum()
    }

    /// Waits until the ports have received at least this many frames.
    pub fn until_received(&self, frames: u64) {
        eventually("the frames", || {
            (self.total("vate_port_received_total") >= frames).then_some(())
        });
    }

    /// The option that points a command at it.
    pub fn option(&self) -> String {
        format!("--set http.listen={}", self.address)
    }
}
