//! `vate demo`, which scripts/run uses. The command sends traffic into one end of the appliance's
//! link, reads the other end, and logs the share that passes.

use std::fs::File;
use std::io::{BufWriter, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use clap::Args;
use wire::capture::CaptureReader;
use wire::packet::Parser;

use crate::output::table::number;
use crate::source::generator::demo::{Sender, write_demo};
use crate::support::threads;

#[derive(Args)]
pub struct Demo {
    /// The pipe that the first port reads
    sent: PathBuf,
    /// The pipe that the second port writes
    passed: PathBuf,
}

impl Demo {
    pub fn run(self) -> Result<()> {
        let passed: Arc<[AtomicU64; 3]> = Arc::default();
        let counts = passed.clone();
        threads::spawn("reader", move || count_passed(File::open(self.passed)?, &counts))?;
        let tell = |sent: [u32; 3]| {
            let share = |sender: Sender| {
                let got = passed[sender as usize].swap(0, Relaxed);
                let sent = u64::from(sent[sender as usize]);
                // A few packets are always still on their way, so the rounded share could exceed
                // 100 %.
                let percent = (100 * got + sent / 2).checked_div(sent)?.min(100);
                Some(format!("{percent} % of the {}", number(sent)))
            };
            let mut text = format!(
                "10.255.0.1 got {} packets of its clients",
                share(Sender::Client).unwrap_or_default()
            );
            if let Some((new, floods)) = share(Sender::NewClient).zip(share(Sender::Flood)) {
                text +=
                    &format!(", a SYN from {new} new clients, and {floods} packets of the floods");
            }
            log::info!("{text}");
        };
        match write_demo(BufWriter::with_capacity(1 << 16, File::create(self.sent)?), tell) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            result => Ok(result?),
        }
    }
}

/// Reads the capture in `pipe` to its end, and counts the victim's packets in `counts`, which is
/// indexed by [`Sender`].
fn count_passed(pipe: File, counts: &[AtomicU64; 3]) -> Result<()> {
    let parser = Parser::new(&[]);
    CaptureReader::new(Box::new(pipe))?.read(|frame| {
        if let Some(sender) = parser.parse(frame.link, frame.bytes).ok().and_then(Sender::of) {
            counts[sender as usize].fetch_add(1, Relaxed);
        }
        true
    })?;
    Ok(())
}
