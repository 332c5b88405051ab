//! The thread that reads the sockets. It sleeps while nothing comes.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::exporter::SavedExporter;
use super::{Exporters, Flows, Socket};
use crate::channel::WhenFull;
use crate::dataplane::Meter;
use crate::pipeline::{SavedTemplates, SourceProfile};
use crate::source::clock::SliceSignal;
use crate::source::{Running, Wiring};
use crate::stats::loss::Loss;
use crate::stats::{Counter, Part, Stats};
use crate::support::sync::lock;
use crate::support::threads;
use crate::support::throttle::Throttle;
use crate::support::time::{Slice, SliceLength};

/// The longest that the thread sleeps, and so the longest that the end of a slice goes unnoticed.
const LONGEST_SLEEP: Timespec = Timespec { tv_sec: 0, tv_nsec: 5_000_000 };
/// The most datagrams that are read from one socket before the next has its turn.
const DATAGRAMS_AT_ONCE: u64 = 64;
const LONGEST_DATAGRAM: usize = 1 << 16;
/// The time between attempts to open a socket.
const RETRY: Duration = Duration::from_secs(5);
/// The time between updates of the exporters' figures in [`Stats`].
const PUBLISH_EVERY: Duration = Duration::from_millis(100);
/// If two rounds of the thread's loop are further apart than this, the process was paused.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

/// The sockets of flow export, and the addresses whose sockets have yet to be opened.
pub struct FlowListener {
    flows: Flows,
    sockets: Vec<Socket>,
    unopened: Vec<SocketAddr>,
    batches: usize,
}

/// The state that the thread shares with the worker, which saves and restores the templates. The
/// thread holds the lock on `exporters` for only a few datagrams at a time.
struct Shared {
    exporters: Mutex<Exporters>,
    /// Records of the state file that the thread has yet to take in.
    restored: Mutex<Vec<Vec<u8>>>,
}

impl SavedTemplates for Shared {
    fn save(&self) -> Vec<Vec<u8>> {
        let waiting = lock(&self.restored);
        let exporters = lock(&self.exporters).save();
        exporters.iter().flat_map(serde_json::to_vec).chain(waiting.iter().cloned()).collect()
    }

    fn restore(&self, records: Vec<Vec<u8>>) {
        *lock(&self.restored) = records;
    }
}

impl FlowListener {
    /// The most batches in the reader's channel. A flood of records is far slower than one of
    /// frames, so the reader needs fewer buffers than an lcore.
    pub const MOST_BATCHES: usize = 64;

    pub fn new(flows: Flows, batches: usize) -> Self {
        Self {
            unopened: flows.addresses(),
            flows,
            sockets: Vec::new(),
            batches: batches.min(Self::MOST_BATCHES),
        }
    }

    /// Tries to open every socket that is not open yet, and returns the last error if any fails.
    /// The thread tries those again later.
    pub fn open(&mut self) -> Result<()> {
        let mut result = Ok(());
        self.unopened.retain(|&address| match Socket::open(address, &self.flows.addresses()) {
            Ok(socket) => {
                self.sockets.push(socket);
                false
            }
            Err(error) => {
                result = Err(error);
                true
            }
        });
        result
    }

    /// Opens the channel to the worker, and puts the templates in `profile` so that they are saved.
    /// Returns the reader, ready to be started.
    pub fn wire(self, wiring: &mut Wiring, profile: &mut SourceProfile) -> Result<ExportReader> {
        let slice_length = wiring.plan.report.slice_length;
        let exporters = Exporters::new(self.flows.clone(), slice_length, wiring.plan.sketch.slices);
        wiring.plan.stats.set_flows(exporters.totals());
        let shared =
            Arc::new(Shared { exporters: Mutex::new(exporters), restored: Mutex::default() });
        profile.templates = Some(shared.clone());
        Ok(ExportReader {
            meter: wiring.meter("the reader of flow export", self.batches, WhenFull::Lose)?,
            listener: self,
            shared,
            slice_length,
            skew: profile.skew.clone(),
            stats: wiring.plan.stats.clone(),
            announced: 0,
            received: 0,
            pause: None,
            drop_warning: Throttle::default(),
        })
    }
}

/// The state of the thread that reads the sockets.
pub struct ExportReader {
    listener: FlowListener,
    meter: Meter,
    shared: Arc<Shared>,
    slice_length: SliceLength,
    skew: Arc<Counter>,
    stats: Arc<Stats>,
    /// How many of the sockets have been announced in the log.
    announced: usize,
    /// The number of datagrams received in this slice.
    received: u64,
    /// The length in slices of a pause during this slice. The datagrams that waited fall into the
    /// next slice too, so the pause is noted there again.
    pause: Option<u64>,
    drop_warning: Throttle,
}

/// A handle to the running thread, which ends its channel once the [`SliceSignal`] says to stop.
pub struct Listening(JoinHandle<()>);

impl Listening {
    pub fn has_ended(&self) -> bool {
        self.0.is_finished()
    }

    /// Waits for the thread to end, and makes the run fail if it panicked.
    pub fn wait(self, running: &mut Running) {
        if self.0.join().is_err() {
            running.check_at_end(|| Err(anyhow!("the reader of flow export crashed")));
        }
    }
}

impl ExportReader {
    /// Starts the thread, which follows the slices that `signal` announces.
    pub fn start(self, signal: Arc<SliceSignal>) -> Result<Listening> {
        threads::spawn("flows", move || self.run(&signal)).map(Listening)
    }

    fn run(mut self, signal: &SliceSignal) {
        let mut buffer = vec![0; LONGEST_DATAGRAM];
        let mut last_round = Instant::now();
        let mut retry_at = last_round;
        let mut publish_at = last_round;
        loop {
            let now = Instant::now();
            self.note_pause(now - std::mem::replace(&mut last_round, now));
            let (slice, goes_on) = signal.read();
            if self.meter.sender().slice() != Some(slice) {
                self.begin_slice(slice);
            }
            if now >= retry_at {
                retry_at = now + RETRY;
                self.open_sockets();
            }
            self.meter.follow_reload();
            self.take_restored();
            let is_busy = self.receive(&mut buffer);
            if now >= publish_at || !goes_on {
                publish_at = now + PUBLISH_EVERY;
                self.stats.set_flows(lock(&self.shared.exporters).totals());
            }
            if !goes_on {
                return self.finish(&mut buffer);
            }
            if !is_busy {
                let sockets = self.listener.sockets.iter();
                let mut waited_for: Vec<PollFd> =
                    sockets.map(|socket| PollFd::new(&socket.udp, PollFlags::IN)).collect();
                let _ = poll(&mut waited_for, Some(&LONGEST_SLEEP));
            }
        }
    }

    /// Reads what the sockets still hold, for [`PUBLISH_EVERY`] at most, and then ends the input.
    fn finish(mut self, buffer: &mut [u8]) {
        let deadline = Instant::now() + PUBLISH_EVERY;
        while self.receive(buffer) {
            if Instant::now() > deadline {
                self.meter.sender().note_loss(Loss::Heavy);
                break;
            }
        }
        self.charge_drops();
        let mut exporters = lock(&self.shared.exporters);
        exporters.end_input(&mut self.meter);
        self.stats.set_flows(exporters.totals());
    }

    /// Tries the sockets that are not open yet, and tells the log and the health check of the
    /// result.
    fn open_sockets(&mut self) {
        match self.listener.open().map_err(|error| format!("{error:#}")) {
            Ok(()) => _ = self.stats.health.works(Part::Sockets),
            Err(why) if self.stats.health.fails(Part::Sockets, &why) => log::error!("{why}"),
            Err(_) => {}
        }
        for socket in &self.listener.sockets[self.announced..] {
            socket.lack_of_buffer().inspect(|lack| log::warn!("{lack}"));
            log::info!("listening for flow export on {}", socket.address);
        }
        self.announced = self.listener.sockets.len();
    }

    /// Reads up to [`DATAGRAMS_AT_ONCE`] datagrams from each socket. Returns whether any socket may
    /// have more.
    fn receive(&mut self, buffer: &mut [u8]) -> bool {
        let mut exporters = lock(&self.shared.exporters);
        let mut is_busy = false;
        for socket in &self.listener.sockets {
            let mut count = 0;
            while count < DATAGRAMS_AT_ONCE
                && let Ok((length, from)) = socket.udp.recv_from(buffer)
            {
                exporters.take(from, &buffer[..length], &mut self.meter);
                count += 1;
            }
            self.received += count;
            is_busy |= count == DATAGRAMS_AT_ONCE;
        }
        is_busy
    }

    /// Gives the exporters any templates that have been restored from the state file.
    fn take_restored(&mut self) {
        // If the worker holds the lock to save the records, they can wait for the next round.
        let Ok(mut records) = self.shared.restored.try_lock() else { return };
        for saved in
            records.drain(..).flat_map(|record| serde_json::from_slice::<SavedExporter>(&record))
        {
            lock(&self.shared.exporters).restore(saved, &mut self.meter);
        }
    }

    /// Notes a pause in the channel and the log, if the last round was over [`SHORTEST_PAUSE`] ago.
    fn note_pause(&mut self, since_last_round: Duration) {
        if since_last_round > SHORTEST_PAUSE {
            log::warn!(
                "flow export was not read for {:.1} s, as when the process or its machine is paused; the windows that cover this are partial",
                since_last_round.as_secs_f64()
            );
            let slices = self.slice_length.slices_in(since_last_round) + 1;
            self.meter.sender().note_pause(slices);
            self.pause = Some(slices);
        }
    }

    fn begin_slice(&mut self, slice: Slice) {
        self.charge_drops();
        let mut exporters = lock(&self.shared.exporters);
        exporters.skew = self.skew.get();
        exporters.begin_slice(slice, &mut self.meter);
        if let Some(slices) = self.pause.take() {
            self.meter.sender().note_pause(slices);
        }
    }

    /// Charges the slice with the datagrams that the kernel has dropped. A socket that is not open
    /// counts as a light loss.
    fn charge_drops(&mut self) {
        let dropped: u64 = self.listener.sockets.iter_mut().map(Socket::newly_dropped).sum();
        let loss = Loss::of(dropped, std::mem::take(&mut self.received));
        let lacks_socket = !self.listener.unopened.is_empty();
        self.meter.sender().note_loss(if lacks_socket { Loss::Light.max(loss) } else { loss });
        if dropped > 0 {
            self.meter.note_missed(dropped);
            if self.drop_warning.is_due() {
                log::warn!(
                    "the kernel has dropped {dropped} datagrams of flow export, which came faster than they were read"
                );
            }
        }
    }
}
