//! The pool in main memory, as an engine uses it.

use anyhow::Result;

use super::Pool;
use crate::channel::BatchGuard;
use crate::sketch::cpu::CpuPool;

impl Pool for CpuPool {
    fn name(&self) -> &'static str {
        "cpu"
    }

    fn scan(&mut self, batch: BatchGuard) -> Result<()> {
        self.write(&batch.items);
        batch.scanned(None);
        Ok(())
    }

    fn preserve(&mut self) -> Result<()> {
        CpuPool::preserve(self);
        Ok(())
    }

    fn export(&mut self, first: usize, ranks: &mut [u16]) -> Result<()> {
        CpuPool::export(self, first, ranks);
        Ok(())
    }

    fn import(&mut self, first: usize, ranks: Vec<u16>) -> Result<()> {
        CpuPool::import(self, first, &ranks);
        Ok(())
    }

    fn threads(&self) -> usize {
        CpuPool::threads(self)
    }
}
