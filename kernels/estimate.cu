// Estimate: a block of threads for each host sorts the host's cells by age, and writes its survival
// in each window. The logarithm and the weighing of tiers are left to the CPU, which does them for
// every engine.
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

// A product of numbers of slots, kept as partial products that take the factors in turn, as
// `product` in crates/sketch/src/survey.rs does.
struct Product {
    static constexpr u32 PRODUCT_PARTS = 4;

    double parts[PRODUCT_PARTS] = {1.0, 1.0, 1.0, 1.0};

    // Multiplies the next part by `slots`, with 0 taken as 1. The parts rotate, so that no index is
    // computed and all stay in registers.
    __device__ void multiply(u32 slots) {
        const double product = parts[0] * double(slots > 0 ? slots : 1);
        for (u32 part = 1; part < PRODUCT_PARTS; part++) parts[part - 1] = parts[part];
        parts[PRODUCT_PARTS - 1] = product;
    }

    // Returns the whole product, given how many `numbers` have been multiplied in. It first rotates
    // the parts back into their original order, on which the rounding depends.
    __device__ double whole(u32 numbers) {
        for (; numbers % PRODUCT_PARTS != 0; numbers++) multiply(1);
        double product = parts[0];
        for (u32 part = 1; part < PRODUCT_PARTS; part++) product *= parts[part];
        return product;
    }
};

// The Kaplan-Meier estimate. It multiplies in the same order as `read_cohorts` on the CPU, and so
// gives the same bits.
struct Survival {
    static constexpr u32 AGES_AT_ONCE = 60;

    Reading so_far;
    // The products over the latest `ages` ages, which `so_far.survival` does not yet include.
    Product at_risk = {};
    Product survivors = {};
    u32 ages = 0;

    // Takes the estimate one age further back.
    __device__ void add(const Cohort &cohort) {
        const u32 at_risk_now = so_far.vacant - cohort.hidden;
        so_far.survivors = at_risk_now - cohort.hits;
        so_far.vacant = so_far.survivors - cohort.passed;
        at_risk.multiply(at_risk_now);
        survivors.multiply(so_far.survivors);
        if (++ages == AGES_AT_ONCE) read();
    }

    // Folds the pending products into the survival, and returns the reading up to this age.
    __device__ Reading read() {
        so_far.survival *= survivors.whole(ages) / at_risk.whole(ages);
        at_risk = {};
        survivors = {};
        ages = 0;
        return so_far;
    }
};

// Adds the slot of `item` to the cohort of its cell's age, if that age is among the `ages` ages
// from `first_age` on.
__device__ inline void tally(const Layout &layout, const u16 *__restrict__ pool, u64 item,
                             u32 first_age, u32 ages, Cohort *cohorts) {
    const Place place = layout.placement.place(item);
    const u32 rank = layout.rank(place.cell, pool[place.cell]);
    if (rank < layout.depth(first_age) || rank >= layout.depth(first_age + ages)) return;
    const u32 age = rank / layout.placement.tags;
    const u32 own = layout.depth(age) + place.rank;
    Cohort &cohort = cohorts[age - first_age];
    atomicAdd(rank < own ? &cohort.hidden : rank == own ? &cohort.hits : &cohort.passed, 1);
}

// Writes a reading for each probe and window to `all_readings`. Block i handles probe i.
extern "C" __global__ void
estimate(Layout layout, const u16 *__restrict__ pool, const Probe *__restrict__ probes,
         const Windows *__restrict__ windows, Reading *__restrict__ all_readings) {
    __shared__ Cohort cohorts[AGES];

    const Probe &probe = probes[blockIdx.x];
    Reading *readings = &all_readings[u64(blockIdx.x) * windows->count];
    const u32 longest = windows->slices[windows->count - 1];
    Survival survival = {{1.0, probe.slots, probe.slots}};  // thread 0's alone
    u32 window = 0;

    for (u32 first_age = 0; first_age < longest; first_age += AGES) {
        const u32 ages = longest - first_age < AGES ? longest - first_age : AGES;
        for (u32 age = threadIdx.x; age < ages; age += THREADS) cohorts[age] = {};
        __syncthreads();

        // Neighbouring threads take neighbouring slots, so a warp reads one line in one access.
        for (u32 slot = threadIdx.x; slot < probe.slots; slot += THREADS)
            tally(layout, pool, probe.item + slot, first_age, ages, cohorts);
        __syncthreads();

        if (threadIdx.x == 0) {
            for (u32 age = 0; age < ages; age++) {
                survival.add(cohorts[age]);
                while (window < windows->count && windows->slices[window] == first_age + age + 1)
                    readings[window++] = survival.read();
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
