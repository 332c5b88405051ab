// Preserve: empties the cells that have left the longest window, in the two blocks of the pool
// whose clocks show 0 or k.
#include "sketch.cuh"

// Empties the stale cells among `cells`. Neighbouring threads take neighbouring cells, so a warp's
// accesses coalesce. No scan runs meanwhile, and each cell has one thread, so plain stores will do.
__device__ inline void sweep(const Layout &layout, u16 *pool, Cells cells) {
    const u32 depth = layout.depth(layout.slices);
    for (u64 cell = cells.start + grid_index(); cell < cells.end; cell += grid_stride()) {
        const u16 value = pool[cell];
        if (value != EMPTY && layout.rank(cell, value) >= depth) pool[cell] = EMPTY;
    }
}

extern "C" __global__ void
preserve(Layout layout, u16 *pool, Cells at_zero, Cells at_k) {
    sweep(layout, pool, at_zero);
    sweep(layout, pool, at_k);
}
