// Estimate: a block for each host sorts its cells by age, and gives its survival in each window.
// The logarithm and the weighing of tiers are left to the CPU, which does them for every engine.
#include "sketch.cuh"

// Ages counted in one pass over the host's slots. 12 KiB of shared memory serves every k: a longer
// window takes more passes, which find the cells in the cache.
constexpr u32 AGES = 1024;

// A host's cells of one age, by how their tag compares with the host's own.
struct Cohort {
    u32 hidden;  // larger: it hides whether the host wrote at this age or before
    u32 hits;
    u32 passed;  // smaller: the host did not write at this age, but may have before
};

// The Kaplan-Meier estimate, as it goes from the newest age to the oldest.
struct Survival {
    double share;
    u32 unseen;
    u32 survivors;

    __device__ void add(const Cohort &cohort) {
        const u32 at_risk = unseen - cohort.hidden;
        survivors = at_risk - cohort.hits;
        if (cohort.hits > 0) share *= double(survivors > 0 ? survivors : 1) / double(at_risk);
        unseen = survivors - cohort.passed;
    }
};

// Adds one slot to its cohort, if that is in this pass. True for a hit of any age in the window.
__device__ inline bool tally(const Layout &layout, const u16 *__restrict__ pool, u64 item,
                             u32 window, u32 first_age, Cohort *cohorts) {
    const Place place = layout.place(item);
    const u32 rank = layout.rank(place.cell, pool[place.cell]);
    if (rank >= layout.depth(window)) return false;
    const u32 age = rank / layout.tags;
    const u32 own = layout.depth(age) + place.rank;
    if (age - first_age < AGES) {
        Cohort &cohort = cohorts[age - first_age];
        atomicAdd(rank < own ? &cohort.hidden : rank == own ? &cohort.hits : &cohort.passed, 1);
    }
    return rank == own;
}

extern "C" __global__ void
estimate(Layout layout, const u16 *__restrict__ pool, const Probe *__restrict__ probes,
         const Windows *__restrict__ windows, Reading *__restrict__ all_readings) {
    __shared__ Cohort cohorts[AGES];
    // One for each stride, so that a thread may add to the next while another reads the last.
    __shared__ u32 hits_in[CHECKS];

    const Probe &probe = probes[blockIdx.x];
    Reading *readings = &all_readings[u64(blockIdx.x) * windows->count];
    const u32 longest = windows->slices[windows->count - 1];
    Survival survival = {1.0, probe.slots, probe.slots};  // thread 0's alone
    u32 window = 0;

    for (u32 first_age = 0; first_age < longest; first_age += AGES) {
        const u32 ages = longest - first_age < AGES ? longest - first_age : AGES;
        for (u32 age = threadIdx.x; age < ages; age += THREADS) cohorts[age] = {};
        if (threadIdx.x < CHECKS) hits_in[threadIdx.x] = 0;
        __syncthreads();

        u32 hits = 0;
        for (u32 check = 0, start = 0; start < probe.slots; check++, start += probe.stride) {
            const u32 end = probe.slots - start < probe.stride ? probe.slots : start + probe.stride;
            u32 own_hits = 0;
            for (u32 slot = start + threadIdx.x; slot < end; slot += THREADS)
                own_hits += tally(layout, pool, probe.item + slot, longest, first_age, cohorts);
            if (own_hits > 0) atomicAdd(&hits_in[check], own_hits);
            __syncthreads();

            // Every thread sees the same sum, so the block leaves as one.
            hits += hits_in[check];
            if (end < probe.slots && hits < probe.floors[check]) {
                if (threadIdx.x < windows->count) readings[threadIdx.x] = {0.0, 0, end};
                return;
            }
        }

        if (threadIdx.x == 0) {
            for (u32 age = 0; age < ages; age++) {
                survival.add(cohorts[age]);
                while (window < windows->count && windows->slices[window] == first_age + age + 1)
                    readings[window++] = {survival.share, survival.survivors, probe.slots};
            }
        }
        __syncthreads();
    }
}

// Adds to `total` how many of these cells have a rank of `depth` or more.
extern "C" __global__ void
count_inactive(Layout layout, const u16 *__restrict__ pool, Cells cells, u32 depth, u32 *total) {
    __shared__ u32 in_block;
    if (threadIdx.x == 0) in_block = 0;
    __syncthreads();

    u32 own = 0;
    for (u64 cell = cells.start + grid_index(); cell < cells.end; cell += grid_stride())
        own += layout.rank(cell, pool[cell]) >= depth;
    atomicAdd(&in_block, own);
    __syncthreads();

    if (threadIdx.x == 0) atomicAdd(total, in_block);
}
