//! The kernels of kernels/, embedded as PTX, each behind a function that checks its arguments.

use std::ops::Range;

use bytemuck::{Pod, TransparentWrapper, Zeroable};
use cust::error::CudaResult;
use cust::launch;
use cust::memory::{DeviceCopy, DeviceSlice};
use cust::prelude::{Module, Stream};
use sketch::MAX_WINDOWS;
use sketch::item::Item;
use sketch::layout::Layout;
use sketch::survey::{Probe, Reading};

const SCAN: &str = include_str!(concat!(env!("OUT_DIR"), "/scan.ptx"));
const ESTIMATE: &str = include_str!(concat!(env!("OUT_DIR"), "/estimate.ptx"));
const PRESERVE: &str = include_str!(concat!(env!("OUT_DIR"), "/preserve.ptx"));

/// Threads in each block of every kernel. kernels/sketch.cuh has the same number.
const THREADS: u32 = 256;
/// The most blocks of threads in a grid, enough to fill the largest GPU several times. The kernels
/// loop over any further work.
const MOST_BLOCKS: usize = 8192;
/// Cells for each thread of a kernel that passes over a range of cells.
const SWEEP: usize = 16;

/// The lengths of the windows, shortest first, as the estimate kernel takes them.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Windows {
    count: u32,
    slices: [u32; MAX_WINDOWS],
}

impl Windows {
    pub fn new(windows: &[u32]) -> Self {
        assert!(windows.is_sorted() && windows.first() > Some(&0));
        let mut slices = [0; MAX_WINDOWS];
        slices[..windows.len()].copy_from_slice(windows);
        Self { count: windows.len() as u32, slices }
    }
}

/// A range of cells, as a kernel takes it.
#[derive(Clone, Copy)]
#[repr(C)]
struct Cells {
    start: u64,
    end: u64,
}

impl Cells {
    fn new(cells: &Range<usize>, pool: &DeviceSlice<u16>) -> Self {
        assert!(cells.end <= pool.len());
        Self { start: cells.start as u64, end: cells.end as u64 }
    }
}

/// A type of the sketch's crate, marked as fit to be copied to the device. The orphan rule forbids
/// marking the type itself.
#[derive(Clone, Copy, Pod, Zeroable, TransparentWrapper)]
#[repr(transparent)]
pub struct OnDevice<T>(T);

macro_rules! plain_data {
    ($($type:ty),*) => {$(
        // SAFETY: it is `repr(C)` and holds only numbers.
        unsafe impl DeviceCopy for $type {}
    )*};
}
plain_data!(OnDevice<Item>, OnDevice<Layout>, OnDevice<Probe>, OnDevice<Reading>, Windows, Cells);

/// Returns how many blocks to launch for `threads` threads, from 1 to [`MOST_BLOCKS`].
fn blocks(threads: usize) -> u32 {
    threads.div_ceil(THREADS as usize).clamp(1, MOST_BLOCKS) as u32
}

/// The pool, as a kernel takes it.
#[derive(Clone, Copy)]
pub struct DevicePool<'a> {
    layout: Layout,
    cells: &'a DeviceSlice<u16>,
}

impl<'a> DevicePool<'a> {
    pub fn new(layout: Layout, cells: &'a DeviceSlice<u16>) -> Self {
        assert_eq!(cells.len(), layout.cells());
        Self { layout, cells }
    }
}

/// The loaded kernels. A method that launches one only queues it, which is why the method is
/// unsafe: the device memory that it is given must stay allocated until the stream has run the
/// kernel.
pub struct Kernels {
    scan: Module,
    estimate: Module,
    preserve: Module,
}

impl Kernels {
    /// Loads the kernels. The driver compiles their PTX for the GPU at hand.
    pub fn load() -> CudaResult<Self> {
        let load = |ptx| Module::from_ptx(ptx, &[]);
        Ok(Self { scan: load(SCAN)?, estimate: load(ESTIMATE)?, preserve: load(PRESERVE)? })
    }

    /// Queues the writing of `items` into the pool.
    pub unsafe fn scan(
        &self,
        stream: &Stream,
        pool: DevicePool,
        items: &DeviceSlice<OnDevice<Item>>,
    ) -> CudaResult<()> {
        let module = &self.scan;
        let grid = blocks(items.len());
        // SAFETY: the arguments are the kernel's, and the layout keeps every cell within the pool.
        unsafe {
            launch!(module.scan<<<grid, THREADS, 0, stream>>>(
                OnDevice(pool.layout), pool.cells.as_device_ptr(), items.as_device_ptr(), items.len() as u32
            ))
        }
    }

    /// Queues a survey that fills `readings` with a reading for each probe and window.
    pub unsafe fn estimate(
        &self,
        stream: &Stream,
        pool: DevicePool,
        probes: &DeviceSlice<OnDevice<Probe>>,
        windows: &DeviceSlice<Windows>,
        readings: &DeviceSlice<OnDevice<Reading>>,
    ) -> CudaResult<()> {
        assert!(readings.len() >= probes.len() * MAX_WINDOWS && !windows.is_empty());
        let module = &self.estimate;
        let grid = probes.len() as u32;
        // SAFETY: the arguments are the kernel's, and each block has a probe and room to answer.
        unsafe {
            launch!(module.estimate<<<grid, THREADS, 0, stream>>>(
                OnDevice(pool.layout), pool.cells.as_device_ptr(), probes.as_device_ptr(),
                windows.as_device_ptr(), readings.as_device_ptr()
            ))
        }
    }

    /// Queues a kernel that adds to `total[0]` how many of `cells` have a rank of `depth` or more.
    pub unsafe fn count_inactive(
        &self,
        stream: &Stream,
        pool: DevicePool,
        cells: &Range<usize>,
        depth: u32,
        total: &DeviceSlice<u32>,
    ) -> CudaResult<()> {
        assert!(!total.is_empty());
        let module = &self.estimate;
        let grid = blocks(cells.len() / SWEEP);
        // SAFETY: the arguments are the kernel's, and the cells lie within the pool.
        unsafe {
            launch!(module.count_inactive<<<grid, THREADS, 0, stream>>>(
                OnDevice(pool.layout), pool.cells.as_device_ptr(), Cells::new(cells, pool.cells), depth,
                total.as_device_ptr()
            ))
        }
    }

    /// Queues the emptying of the stale cells in the pool's two `due` blocks.
    pub unsafe fn preserve(
        &self,
        stream: &Stream,
        pool: DevicePool,
        due: [u32; 2],
    ) -> CudaResult<()> {
        let [at_zero, at_k] = due.map(|block| pool.layout.cells_of(block));
        let module = &self.preserve;
        let grid = blocks(at_zero.len() / SWEEP);
        // SAFETY: the arguments are the kernel's, and both blocks lie within the pool.
        unsafe {
            launch!(module.preserve<<<grid, THREADS, 0, stream>>>(
                OnDevice(pool.layout), pool.cells.as_device_ptr(), Cells::new(&at_zero, pool.cells),
                Cells::new(&at_k, pool.cells)
            ))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::mem::offset_of;
    use std::process::Command;

    use sketch::MAX_TIERS;
    use sketch::layout::EMPTY;
    use sketch::placement::{Arrangement, LINE, POSITION_MIXER, Placement};

    use super::*;

    /// Runs `command` on a file that holds `input`, and returns what it prints. It must succeed.
    fn output_on(input: &str, command: &mut Command) -> String {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(input.as_bytes()).unwrap();
        let output = command.arg(file.path()).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{text}");
        text
    }

    #[test]
    fn the_kernels_constants_and_structs_are_rusts() {
        let mut claims = vec![
            format!(
                "THREADS == {THREADS} && MAX_WINDOWS == {MAX_WINDOWS} && MAX_TIERS == {MAX_TIERS}"
            ),
            format!("EMPTY == {EMPTY} && LINE == {LINE} && POSITION_MIXER == {POSITION_MIXER}"),
            format!("u32(Arrangement::Runs) == {}", Arrangement::Runs as u32),
        ];
        macro_rules! claim {
            ($type:ident: $($field:ident),*) => {
                claims.push(format!("sizeof({}) == {}", stringify!($type), size_of::<$type>()));
                $(claims.push(format!(
                    "__builtin_offsetof({}) == {}", stringify!($type, $field), offset_of!($type, $field)
                ));)*
            };
        }
        claim!(Placement: arrangement, pool_bits, tags, slots, slots_reciprocal, run_bits, stripes, first_line, stripe_lines);
        claim!(Layout: placement, slices, phase, unit_bits);
        claim!(Probe: item, slots, least_hit_ratio);
        claim!(Reading: survival, survivors, vacant);
        claim!(Windows: count, slices);
        claim!(Cells: start, end);
        let source: String =
            claims.iter().map(|claim| format!("static_assert({claim});\n")).collect();
        let flags = "-x cuda --cuda-device-only -nocudainc -nocudalib -std=c++17 -fsyntax-only \
            -include kernels/clang_prelude.cuh -include kernels/sketch.cuh";
        output_on(&source, Command::new("clang").args(flags.split_whitespace()));
    }

    #[test]
    fn nvidias_ptxas_assembles_the_ptx_without_spills() {
        let Some(ptxas) = std::env::var_os("PTXAS") else {
            let promised = std::env::var("VATE_MUST_RUN").unwrap_or_default();
            assert!(!promised.contains("ptxas"), "this test must run, but PTXAS is unset");
            return std::io::stderr()
                .write_all(b"SKIPPED ptxas: PTXAS is unset; scripts/test sets it\n")
                .unwrap();
        };
        for architecture in [70, 72, 75, 80, 86, 87, 89, 90] {
            for (ptx, kernels) in [(SCAN, 1), (ESTIMATE, 2), (PRESERVE, 1)] {
                let flags = ["--verbose", "-o", "/dev/null", &format!("-arch=sm_{architecture}")];
                let report = output_on(ptx, Command::new(&ptxas).args(flags));
                let clean = " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads";
                assert_eq!(report.matches(clean).count(), kernels, "{report}");
            }
        }
    }
}
