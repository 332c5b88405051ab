//! What the memory can do with no sketch in the way, tuned as the engine is: huge pages, AVX2,
//! and whichever kind and distance of prefetch this machine likes best. The indexes are made beforehand.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use sketch::huge_array::HugeArray;
use sketch::simd::{prefetch, prefetch_far, with_simd};

/// The prefetch distances to try, in accesses.
const DISTANCES: [usize; 5] = [16, 32, 64, 128, 256];
const ACCESSES: usize = 1 << 23;

/// A benchmark of stores to, or reads of, random cells of an array.
pub struct RandomAccess {
    cells: HugeArray<u16>,
    indexes: HugeArray<u32>,
    is_store: bool,
    /// How many accesses ahead a cell is prefetched.
    distance: usize,
    /// Whether cells are prefetched into the outer caches only.
    is_far: bool,
}

impl RandomAccess {
    pub fn stores(cells: usize) -> Result<Self> {
        Self::new(cells, true)
    }

    pub fn reads(cells: usize) -> Result<Self> {
        Self::new(cells, false)
    }

    /// Sets up an array of `cells` cells, and keeps the prefetch that proves fastest.
    fn new(cells: usize, is_store: bool) -> Result<Self> {
        let mut indexes = HugeArray::new(ACCESSES, 0)?;
        let mut rng = fastrand::Rng::with_seed(1);
        indexes.fill_with(|| rng.usize(..cells) as u32);
        let mut access = Self {
            cells: HugeArray::new(cells, 1)?,
            indexes,
            is_store,
            distance: 0,
            is_far: false,
        };
        let ways = DISTANCES
            .repeat(2)
            .into_iter()
            .flat_map(|distance| [(distance, false), (distance, true)]);
        let trials = ways.map(|way| {
            (access.distance, access.is_far) = way;
            (access.nanos_each(), way)
        });
        let (_, best) = trials.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        (access.distance, access.is_far) = best;
        Ok(access)
    }

    /// Runs the accesses once, and returns the mean nanoseconds that each took.
    pub fn nanos_each(&mut self) -> f64 {
        if self.is_far { self.run(prefetch_far) } else { self.run(prefetch) }
    }

    fn run(&mut self, prefetch: impl Fn(&[u16], usize)) -> f64 {
        let cells = &mut self.cells[..];
        let started = Instant::now();
        let steps = self.indexes.iter().zip(&self.indexes[self.distance..]);
        let count = steps.len();
        let mut sum = 0u16;
        if self.is_store {
            for (&index, &ahead) in steps {
                prefetch(cells, ahead as usize);
                cells[index as usize] = index as u16;
            }
        } else {
            for (&index, &ahead) in steps {
                prefetch(cells, ahead as usize);
                sum = sum.wrapping_add(cells[index as usize]);
            }
        }
        black_box((cells, sum));
        started.elapsed().as_nanos() as f64 / count as f64
    }
}

/// Ages every distance recorder by one slice.
pub fn sweep_distance_recorders(cells: &mut [u16], k: u16) {
    with_simd!(|_| for cell in black_box(cells) {
        *cell = cell.wrapping_add(1).min(k);
    });
}
