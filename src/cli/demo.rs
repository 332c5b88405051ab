//! `vate demo`, for scripts/run: it stands at both ends of the appliance's link, and says what passes.

use std::fs::File;
use std::io::{BufWriter, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use clap::Args;

use crate::output::table::number;
use crate::source::generator::demo::{Sender, write_demo};
use crate::threads;
use crate::wire::capture::CaptureReader;
use crate::wire::packet::{Fields, Parser};

#[derive(Args)]
pub struct Demo {
    /// The pipe that the first port reads
    sent: PathBuf,
    /// The pipe that the second port writes
    passed: PathBuf,
}

impl Demo {
    pub fn run(self) -> Result<()> {
        let passed: Arc<[AtomicU64; 2]> = Arc::default();
        let counts = passed.clone();
        threads::spawn("reader", move || count_passed(File::open(self.passed)?, &counts))?;
        let tell = |[of_clients, of_flood]: [u32; 2]| {
            let [clients, flood] = [Sender::Client, Sender::Reflector]
                .map(|sender| number(passed[sender as usize].swap(0, Relaxed)));
            let mut text = format!(
                "10.255.0.1 got {clients} of its clients' {} packets",
                number(of_clients.into())
            );
            if of_flood > 0 {
                text += &format!(", and {flood} of the flood's {}", number(of_flood.into()));
            }
            log::info!("{text}");
        };
        match write_demo(BufWriter::with_capacity(1 << 16, File::create(self.sent)?), tell) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            result => Ok(result?),
        }
    }
}

fn count_passed(pipe: File, counts: &[AtomicU64; 2]) -> Result<()> {
    let parser = Parser::new(&[], Fields::AddressesAndTransport);
    CaptureReader::new(Box::new(pipe))?.read(|frame| {
        if let Some(sender) = parser.parse(frame.link, frame.bytes).ok().and_then(Sender::of) {
            counts[sender as usize].fetch_add(1, Relaxed);
        }
        true
    })?;
    Ok(())
}
