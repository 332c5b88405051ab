//! The sketch's side of the state file.

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};
use sketch::candidates::SavedHost;
use sketch::cpu::CpuPool;
use sketch::layout::Layout;
use sketch::placement::Arrangement;

use super::{ScatteredPool, Sketched};
use crate::engine::cpu::MemoryPool;
use crate::engine::{Pool, Section};
use crate::support::memory;

/// The data of [`Section::Ages`]. Each age is in slices, and is `None` if the longest window holds
/// no such event.
#[derive(Serialize, Deserialize)]
pub struct Ages {
    /// The age of the newest slice in which writes to tier 0 were shed.
    shed: Option<u32>,
    /// The age of the newest write that only the scattered pool has.
    scattered: Option<u32>,
}

impl Sketched {
    /// Returns the bytes of `section`, which are empty if the sketch has no such section.
    pub(super) fn save_section(&mut self, section: Section) -> Result<Vec<u8>> {
        match section {
            Section::Cells(arrangement, first) => {
                let Some(pool) = self.pool_with(arrangement) else { return Ok(Vec::new()) };
                let layout = *pool.layout();
                let mut ranks = vec![0; Section::CELLS.min(layout.cells() - first)];
                pool.export(first, &mut ranks)?;
                // Empty the cells that have left the window but are not yet preserved. They would
                // make the saves of equal windows differ.
                layout.age(&mut ranks, 0);
                Ok(bytemuck::cast_slice(&ranks).into())
            }
            Section::Candidates(first) => {
                let hosts = self.candidates.save(first..first + Section::CANDIDATES);
                Ok(bytemuck::cast_slice(&hosts).into())
            }
            Section::Ages => {
                let scattered = self.scattered.as_ref().map(|scattered| scattered.age);
                Ok(serde_json::to_vec(&Ages { shed: self.last_shed, scattered })?)
            }
        }
    }

    /// Takes back a section that was saved `elapsed` slices ago.
    pub(super) fn restore_section(
        &mut self,
        section: Section,
        bytes: &[u8],
        elapsed: i64,
    ) -> Result<()> {
        match section {
            Section::Cells(arrangement, first) => {
                if arrangement != self.pool.layout().placement.arrangement {
                    self.keep_scattered_pool(elapsed)?;
                }
                let Some(pool) = self.pool_with(arrangement) else { return Ok(()) };
                let mut ranks: Vec<u16> =
                    bytes.as_chunks().0.iter().map(|&rank| u16::from_le_bytes(rank)).collect();
                pool.layout().age(&mut ranks, elapsed);
                pool.import(first, ranks)?;
            }
            Section::Candidates(_) => {
                SavedHost::all_in(bytes).for_each(|host| self.candidates.restore(&host, elapsed));
            }
            Section::Ages => {
                let ages: Ages = serde_json::from_slice(bytes)?;
                self.last_shed = ages.shed.and_then(|age| self.aged(age, elapsed));
                let age = ages.scattered.and_then(|age| self.aged(age, elapsed));
                let kept = self.scattered.take().zip(age);
                self.scattered = kept.map(|(scattered, age)| ScatteredPool { age, ..scattered });
            }
        }
        Ok(())
    }

    /// Returns the pool that has this arrangement, if the sketch has one.
    fn pool_with(&mut self, arrangement: Arrangement) -> Option<&mut dyn Pool> {
        if arrangement == self.pool.layout().placement.arrangement {
            Some(&mut *self.pool)
        } else {
            self.scattered.as_mut().map(|scattered| &mut scattered.pool as &mut dyn Pool)
        }
    }

    /// Allocates a second pool for scattered cells that were saved `elapsed` slices ago, unless
    /// they have all left the window since.
    fn keep_scattered_pool(&mut self, elapsed: i64) -> Result<()> {
        let Some(age) = self.aged(0, elapsed) else { return Ok(()) };
        if let Some(scattered) = &mut self.scattered {
            scattered.age = scattered.age.min(age);
            return Ok(());
        }
        let layout = Layout::new(&self.parameters, Arrangement::Scattered);
        let needed = HumanBytes((layout.cells() * size_of::<u16>()) as u64);
        let available = HumanBytes(memory::available());
        ensure!(
            needed.0 <= available.0,
            "its pool is of format 1, which needs {needed} more memory for one window, and \
             {available} is available; free some, or move the file away to start empty"
        );
        let pool = CpuPool::new(layout, self.threads.clone()).context("cannot keep its pool")?;
        self.scattered = Some(ScatteredPool { pool: MemoryPool::new(pool), age });
        Ok(())
    }
}
