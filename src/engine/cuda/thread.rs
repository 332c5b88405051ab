//! A thread that makes all of the driver's calls, so that the worker can give up on one that hangs.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use crate::support::threads;

/// How long opening may take. The driver may have to wake the GPU, and to compile the kernels for
/// it.
const TIME_TO_OPEN: Duration = Duration::from_secs(30);
/// How long any later call may take. The longest should take milliseconds.
const TIME_TO_ANSWER: Duration = Duration::from_secs(5);

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// A `T` that is made, used and dropped on a thread of its own.
pub struct GpuThread<T> {
    /// `None` once the thread has been given up.
    jobs: Option<Sender<Job<T>>>,
    /// Disconnects when the `T` has been dropped.
    alive: Receiver<()>,
}

impl<T: 'static> GpuThread<T> {
    /// Starts the thread, and waits up to [`TIME_TO_OPEN`] for `open` to make the `T` there.
    pub fn start(open: impl FnOnce() -> Result<T> + Send + 'static) -> Result<Self> {
        let (jobs, waiting_jobs) = bounded::<Job<T>>(1);
        let (reply, opened) = bounded(1);
        let (stay_alive, alive) = bounded(0);
        threads::spawn("gpu", move || {
            let _alive: Sender<()> = stay_alive;
            match open() {
                Ok(mut own) => {
                    let _ = reply.send(Ok(()));
                    waiting_jobs.iter().for_each(|job| job(&mut own));
                }
                Err(error) => drop(reply.send(Err(error))),
            }
        })?;
        wait_for(&opened, TIME_TO_OPEN)??;
        Ok(Self { jobs: Some(jobs), alive })
    }

    /// Runs `work` on the thread, and returns its result. If that takes longer than
    /// [`TIME_TO_ANSWER`], this and every later call fail.
    pub fn call<R: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = bounded(1);
        let job: Job<T> = Box::new(move |own| drop(reply.send(work(own))));
        let is_taken = self.jobs.as_ref().is_some_and(|jobs| jobs.send(job).is_ok());
        ensure!(is_taken, "the GPU has been given up");
        wait_for(&answer, TIME_TO_ANSWER).inspect_err(|_| self.jobs = None)?
    }
}

/// Waits up to `limit` for the answer. The wait is cut into steps, so that a pause of the whole
/// process uses up only one step and is not held against the GPU.
fn wait_for<R>(answer: &Receiver<R>, limit: Duration) -> Result<R> {
    const STEPS: u32 = 10;
    for _ in 0..STEPS {
        match answer.recv_timeout(limit / STEPS) {
            Ok(value) => return Ok(value),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => bail!("the GPU's thread crashed"),
        }
    }
    bail!("the GPU has not answered in {} s", limit.as_secs())
}

impl<T> Drop for GpuThread<T> {
    /// Waits until the `T` is dropped, unless the GPU hangs.
    fn drop(&mut self) {
        if self.jobs.take().is_some() {
            let _ = self.alive.recv_timeout(TIME_TO_ANSWER);
        }
    }
}
