//! The environment abstraction layer: start-up, lcores and the cycle counter.

use std::ffi::{CStr, CString, c_int, c_void};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use dpdk_sys as sys;

use crate::{Error, open_descriptors};

/// What one lcore runs.
pub type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

/// Returns the folder in which EAL looks for drivers.
pub fn driver_folder() -> &'static str {
    let path = CStr::from_bytes_with_nul(sys::RTE_EAL_PMD_PATH).unwrap_or_default();
    path.to_str().unwrap_or_default()
}

/// DPDK, started. It stays on the thread that started it, which is the main lcore.
pub struct Eal {
    _main_lcore: PhantomData<*const ()>,
}

impl Eal {
    /// Starts DPDK, which works once in a process. It narrows the calling thread's CPU affinity.
    pub fn start(arguments: &[String]) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error::new("start DPDK", "it starts only once in a process"));
        }
        // EAL keeps pointers into its arguments, so they are never freed.
        let mut argv = Vec::new();
        for argument in ["vate"].into_iter().chain(arguments.iter().map(String::as_str)) {
            let argument = CString::new(argument)
                .map_err(|_| Error::new("start DPDK", "an argument contains a NUL"))?;
            argv.push(argument.into_raw());
        }
        let count = argv.len() as c_int;
        argv.push(std::ptr::null_mut());
        // SAFETY: `argv` holds `count` C strings and a null, all writable and never freed.
        if unsafe { sys::rte_eal_init(count, argv.leak().as_mut_ptr()) } < 0 {
            return Err(Error::last("start DPDK"));
        }
        Ok(Self { _main_lcore: PhantomData })
    }

    /// Runs `jobs` on lcores 1, 2, … while this thread runs `meanwhile`, then waits for them.
    /// `stop` must make every job return; it is called however `meanwhile` ends.
    pub fn run<'a, T>(
        &self,
        jobs: Vec<Job<'a>>,
        stop: impl Fn(),
        meanwhile: impl FnOnce() -> T,
    ) -> Result<T, Error> {
        let mut launched = Launched { count: 0, stop };
        for job in jobs {
            let lcore = launched.count + 1;
            let job = Box::into_raw(Box::new(job));
            // SAFETY: `enter` takes the box over. `launched` waits for the lcore before this
            // function returns or unwinds, so the job's borrows outlive it.
            let code = unsafe { sys::rte_eal_remote_launch(Some(enter), job.cast(), lcore) };
            if code != 0 {
                // SAFETY: the launch failed, so the box is still ours.
                drop(unsafe { Box::from_raw(job) });
                return Err(Error::from_code(format!("launch lcore {lcore}"), code));
            }
            launched.count = lcore;
        }
        Ok(meanwhile())
    }

    /// Marks every descriptor that is open now, except the three standard ones, to close on `exec`.
    /// DPDK leaves its own open, so a child that outlived this process would hold the devices and
    /// block the next start.
    pub fn keep_descriptors_from_children(&self) {
        for descriptor in open_descriptors() {
            // SAFETY: the flag changes nothing for this process, whatever the descriptor is.
            unsafe { sys::shim_close_on_exec(descriptor) };
        }
    }

    /// Sets the switch of each XDP program that net_af_xdp has loaded. A switch is an array map of one
    /// word. The driver gives out no handle on it, so it is found among this process's descriptors.
    pub fn switch_xdp(&self, on: bool) -> Result<(), Error> {
        const SHAPE: [&str; 4] =
            ["map_type:\t2", "key_size:\t4", "value_size:\t4", "max_entries:\t1"];
        for descriptor in open_descriptors() {
            let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}"))
                .unwrap_or_default();
            if SHAPE.iter().all(|wanted| info.lines().any(|line| line == *wanted)) {
                // SAFETY: the map's keys and values have the four bytes that the call passes.
                let code = unsafe { sys::shim_bpf_set_word(descriptor, on.into()) };
                if code < 0 {
                    return Err(Error::from_code("switch the XDP program", code));
                }
            }
        }
        Ok(())
    }

    /// Returns a clock that is cheap enough to read twice for each burst.
    pub fn stopwatch(&self) -> Stopwatch {
        // SAFETY: EAL has started, so the frequency is known.
        let hertz = unsafe { sys::rte_get_tsc_hz() };
        Stopwatch { nanos_per_cycle: 1e9 / hertz as f64 }
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: everything else that calls DPDK borrows `self`, so this is the last call.
        unsafe { sys::rte_eal_cleanup() };
    }
}

/// A guard over lcores 1 to `count`. Dropping it stops their jobs and waits for them.
struct Launched<F: Fn()> {
    count: u32,
    stop: F,
}

impl<F: Fn()> Drop for Launched<F> {
    fn drop(&mut self) {
        (self.stop)();
        for lcore in 1..=self.count {
            // SAFETY: called on the main lcore, for an lcore that was launched.
            unsafe { sys::rte_eal_wait_lcore(lcore) };
        }
    }
}

/// Runs a boxed [`Job`] on an lcore. Returns 1 if the job panicked, and 0 otherwise, since a panic
/// must not unwind into DPDK.
unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
    // SAFETY: `Eal::run` passes a boxed job, and passes it once.
    let job = unsafe { Box::from_raw(job.cast::<Job>()) };
    c_int::from(catch_unwind(AssertUnwindSafe(job)).is_err())
}

/// The CPU's cycle counter.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    nanos_per_cycle: f64,
}

impl Stopwatch {
    /// Returns the present time, in cycles.
    #[inline]
    pub fn now(self) -> u64 {
        // SAFETY: reads a register and touches no state of DPDK.
        unsafe { sys::shim_cycles() }
    }

    /// Returns the nanoseconds since `start`, a result of [`Self::now`].
    #[inline]
    pub fn nanos_since(self, start: u64) -> u64 {
        (self.now().saturating_sub(start) as f64 * self.nanos_per_cycle) as u64
    }
}
