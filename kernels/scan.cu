// Scan: a thread for each item writes the present time and the item's tag into its cell.
#include "sketch.cuh"

// The pool is taken as words of two cells, since atomics on 32 bits are native everywhere.
extern "C" __global__ void
scan(Layout layout, u32 *words, const u64 *__restrict__ items, u32 count) {
    for (u64 i = grid_index(); i < count; i += grid_stride()) {
        const Place place = layout.placement.place(items[i]);
        const u32 newest = layout.newest(place.cell);
        const u32 shift = 16 * (place.cell & 1);
        u32 *word = &words[place.cell / 2];

        // The rule is to write the item unless the cell's rank is already as low as the item's.
        // Within a slice a cell's rank only falls, so a cell that is low enough needs no atomic,
        // and a flood's repeats cost a read each. Older and empty values give a high rank here.
        u32 seen = __ldcg(word);
        while (u16(newest - (seen >> shift)) > place.rank) {
            const u32 wanted = (seen & ~(0xFFFFu << shift)) | (newest - place.rank) << shift;
            const u32 before = atomicCAS(word, seen, wanted);
            if (before == seen) break;
            seen = before;
        }
    }
}
