//! A webhook on loopback, which answers as a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde_json::Value;

#[derive(Clone)]
pub struct Request {
    pub body: Value,
    /// The request line and the headers.
    pub head: Vec<String>,
    pub bytes: usize,
    pub at: Instant,
    pub status: u16,
}

/// A status, header lines, and a body.
pub type Answer = (u16, &'static str, &'static str);

pub struct Webhook {
    pub url: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Webhook {
    /// `answer` gets each request, and those before it.
    pub fn new(answer: impl Fn(&Request, &[Request]) -> Answer + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let requests: Arc<Mutex<Vec<Request>>> = Arc::default();
        let earlier = requests.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().map(BufReader::new) {
                let head: Vec<String> = stream
                    .by_ref()
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let length = head.iter().find_map(|line| {
                    line.to_lowercase().strip_prefix("content-length: ")?.parse().ok()
                });
                let bytes: usize = length.unwrap_or(0);
                // Its sender may have been killed halfway.
                let Ok(body) = serde_json::from_reader(stream.by_ref().take(bytes as u64)) else {
                    continue;
                };
                let request = Request { body, head, bytes, at: Instant::now(), status: 0 };
                let mut earlier = earlier.lock().unwrap();
                let (status, headers, text) = answer(&request, &earlier);
                earlier.push(Request { status, ..request });
                let _ = write!(
                    stream.get_mut(),
                    "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{text}",
                    text.len()
                );
            }
        });
        Self { url, requests }
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    /// The bodies that it has taken.
    pub fn taken(&self) -> Vec<Value> {
        self.requests()
            .into_iter()
            .filter(|request| request.status < 300)
            .map(|request| request.body)
            .collect()
    }
}
