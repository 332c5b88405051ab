//! The threads among which an engine shares its work.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytemuck::Pod;
use core_affinity::CoreId;

use crate::huge_array::HugeArray;

/// The longest that a thread polls for the others to finish, before it sleeps.
const LONGEST_SPIN: Duration = Duration::from_millis(1);

const UNPOISONED: &str = "no other thread of the engine has panicked";

/// With fewer items or samples than this, waking another thread costs more than it saves.
const FEWEST_TO_SHARE: usize = 2048;

/// Returns whether `length` items or samples are enough to share among threads.
pub fn is_worth_sharing(length: usize) -> bool {
    length >= FEWEST_TO_SHARE
}

/// How many threads an engine has, and where they run. The first is the worker itself.
#[derive(Clone, Debug)]
pub struct ThreadPlan {
    /// How many threads estimate.
    pub threads: usize,
    /// How many of them also scan. The others share their CPUs with the source, which has those to
    /// itself except during an estimate.
    pub scanners: usize,
    /// The CPUs to pin the threads to, in turn. With none, the threads are not pinned.
    pub cores: Vec<usize>,
}

impl ThreadPlan {
    /// The calling thread alone.
    pub const ALONE: Self = Self { threads: 1, scanners: 1, cores: Vec::new() };

    /// Pins the calling thread to the CPU of this `member`, where the worker is member 0.
    pub fn pin(&self, member: usize) {
        if let Some(&id) = self.cores.iter().cycle().nth(member)
            && !core_affinity::set_for_current(CoreId { id })
        {
            log::warn!("cannot pin an engine thread to CPU {id}");
        }
    }
}

/// The calling thread and its helpers. A clone has the same helpers.
#[derive(Clone)]
pub struct Threads {
    helpers: Option<Arc<rayon::ThreadPool>>,
    scanners: usize,
}

impl Threads {
    /// The calling thread alone.
    pub const ONE: Self = Self { helpers: None, scanners: 1 };

    /// Starts the helpers that the plan calls for.
    pub fn start(thread_plan: &ThreadPlan) -> Result<Self> {
        if thread_plan.threads <= 1 {
            return Ok(Self::ONE);
        }
        let members = thread_plan.clone();
        let helpers = rayon::ThreadPoolBuilder::new()
            .num_threads(thread_plan.threads - 1)
            .thread_name(|index| format!("engine-{}", index + 1))
            .start_handler(move |index| members.pin(index + 1))
            .build()
            .context("cannot start the engine's threads")?;
        Ok(Self { helpers: Some(Arc::new(helpers)), scanners: thread_plan.scanners })
    }

    /// Returns how many threads there are, the calling one included.
    pub fn count(&self) -> usize {
        1 + self.helpers.as_ref().map_or(0, |helpers| helpers.current_num_threads())
    }

    /// Returns how many of the threads scan.
    pub fn scanners(&self) -> usize {
        self.scanners
    }

    /// Gives the first job to this thread, the second to the first helper, and so on. A thread that
    /// gets the same memory to work on every time finds it in its own caches.
    pub fn deal_out<J: Send>(&self, jobs: impl Iterator<Item = J>, work: impl Fn(J) + Sync) {
        let jobs: Vec<_> = jobs.map(|job| Mutex::new(Some(job))).collect();
        assert!(jobs.len() <= self.count(), "every job needs a thread");
        self.on_first(jobs.len(), |thread| {
            jobs[thread].lock().expect(UNPOISONED).take().into_iter().for_each(&work)
        });
    }

    /// Has each thread take jobs until none are left. Each calls `new_worker` once, and gives the
    /// jobs that it takes to the result.
    pub fn share<J: Send, W: FnMut(J)>(
        &self,
        jobs: impl ExactSizeIterator<Item = J> + Send,
        new_worker: impl Fn() -> W + Sync,
    ) {
        let threads = jobs.len().min(self.count());
        let jobs = Mutex::new(jobs);
        self.on_first(threads, |_| {
            std::iter::from_fn(|| jobs.lock().expect(UNPOISONED).next()).for_each(new_worker())
        });
    }

    /// Returns a new array. The kernel clears each page on the thread that touches it first, so they share that.
    pub fn new_array<T: Pod + Send + Sync>(&self, length: usize, value: T) -> Result<HugeArray<T>> {
        const BYTES_IN_JOB: usize = 8 << 20;
        HugeArray::filled_by(length, |array| {
            let jobs = array.chunks_mut(BYTES_IN_JOB / size_of::<T>());
            self.share(jobs, || |part: &mut [T]| part.fill(value));
        })
    }

    /// Runs `work` on the first `threads` threads, and passes it each one's number.
    fn on_first(&self, threads: usize, work: impl Fn(usize) + Sync) {
        let Some(helpers) = self.helpers.as_ref().filter(|_| threads > 1) else {
            return (0..threads).for_each(work);
        };
        let at_work = AtomicUsize::new(threads);
        let work_and_wait = |thread: usize| {
            work(thread);
            at_work.fetch_sub(1, Relaxed);
            // A thread that is done first would fall asleep, and waking it takes half as long as
            // the scan of a batch.
            let deadline = Instant::now() + LONGEST_SPIN;
            while at_work.load(Relaxed) > 0 && Instant::now() < deadline {
                std::thread::yield_now();
            }
        };
        helpers.in_place_scope(|scope| {
            scope.spawn_broadcast(|_, helper| {
                if helper.index() + 1 < threads {
                    work_and_wait(helper.index() + 1);
                }
            });
            work_and_wait(0);
        });
    }
}
