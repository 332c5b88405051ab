// What the kernels share with crates/sketch, which explains it. A test ties the constants and the
// layouts of the structs to Rust's, and others hold the pool to the CPU engine's byte for byte.
#pragma once

using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;

constexpr u32 THREADS = 256;  // in every block of every kernel
constexpr u32 MAX_WINDOWS = 16;
constexpr u32 MAX_TIERS = 8;
constexpr u16 EMPTY = 0xFFFF;
constexpr u32 LINE = 32;  // cells in 64 bytes, which one warp reads together
constexpr u32 POSITION_MIXER = 0x9E37;

enum class Arrangement : u32 { Scattered, Runs };

struct Place {
    u64 cell;
    u32 rank;  // in the slice in which it is written
};

// Two words of hash from an item: one chooses the cell, and the other the rank.
struct Hash {
    u32 for_cell;
    u32 for_rank;

    __device__ explicit Hash(u64 item) {
        u32 slot = u32(item) * 0x9E3779B1u;
        slot ^= slot >> 15;
        u32 mixed = (slot ^ u32(item >> 32)) * 0x85EBCA6Bu;
        mixed ^= mixed >> 16;
        for_cell = mixed * 0xC2B2AE35u;
        for_rank = mixed + slot;
    }
};

__device__ inline u32 mul_high(u32 a, u32 b) { return u64(a) * b >> 32; }

struct Placement {
    Arrangement arrangement;
    u32 pool_bits;
    u32 tags;
    u32 slots;
    u32 slots_reciprocal;
    u32 run_bits;
    u32 stripes;
    u32 first_line[MAX_TIERS];
    u32 stripe_lines[MAX_TIERS];

    // Returns the item's cell and rank, as `Placement::place` in crates/sketch does.
    __device__ Place place(u64 item) const {
        if (arrangement == Arrangement::Scattered) {
            const Hash hash(item);
            return {hash.for_cell >> (32 - pool_bits), rank_of(hash.for_rank)};
        }
        const u32 tier = mul_high(u16(item), slots_reciprocal);
        const u32 run = 1u << run_bits;
        const u32 place_in_run = u32(item) & (run - 1);
        const u32 position = u32(item) % LINE;
        const Hash hash(item - place_in_run);
        const u32 stripe = mul_high((u32(item) >> run_bits) * 0x9E3779B1u + u32(item >> 32), stripes);
        const u32 lines = of_tier(stripe_lines, tier);
        const u32 run_start = of_tier(first_line, tier) + stripe * lines +
                              mul_high(hash.for_cell, lines - (run / LINE - 1));
        const u32 rank_key = hash.for_rank + (place_in_run - position) * 0xC2B2AE35u;
        const u32 draw = (position * POSITION_MIXER ^ rank_key) * (rank_key >> 16 | 1);
        return {u64(run_start) * LINE + place_in_run, rank_of(draw)};
    }

    // Scales the low 16 bits of `draw` to a number below `tags`.
    __device__ u32 rank_of(u32 draw) const { return (draw & 0xFFFF) * tags >> 16; }

    // Returns values[tier]. It uses a loop because indexing a kernel's argument by a variable would
    // copy the argument to each thread's stack.
    __device__ static u32 of_tier(const u32 (&values)[MAX_TIERS], u32 tier) {
        u32 value = 0;
        for (u32 each = 0; each < MAX_TIERS; each++) value |= each == tier ? values[each] : 0;
        return value;
    }
};

struct Layout {
    Placement placement;
    u32 slices;
    u32 phase;
    u32 unit_bits;

    // Returns the value that has rank 0 in this cell's block: the block's clock, with the largest
    // tag.
    __device__ u32 newest(u64 cell) const {
        const u32 turn = 2 * slices;
        const u32 block = u32(cell >> unit_bits) * turn >> (placement.pool_bits - unit_bits);
        const u32 clock = phase + block;
        return ((clock < turn ? clock : clock - turn) + 1) * placement.tags - 1;
    }

    // Returns the rank below which a cell is active in a window of `window` slices.
    __device__ u32 depth(u32 window) const { return window * placement.tags; }

    // Returns the rank of a cell that holds `value`: age * tags + (tags - 1 - tag). Of two writes
    // to a cell, the one with the lower rank stays.
    __device__ u32 rank(u64 cell, u16 value) const {
        if (value == EMPTY) return EMPTY;
        const u32 top = newest(cell);
        return top - value + (value > top ? depth(2 * slices) : 0);
    }
};

// A request to read the first `slots` slots of one tier of one host.
struct Probe {
    u64 item;
    u32 slots;
    float least_hit_ratio;  // lets a CPU skip work; a GPU reads every probe in full
};

// What a probe found in one window.
struct Reading {
    double survival;
    u32 survivors;
    u32 vacant;
};

struct Windows {
    u32 count;
    u32 slices[MAX_WINDOWS];  // shortest first
};

// A range of cells.
struct Cells {
    u64 start;
    u64 end;
};

// A thread's first index, and its step, in a loop over more elements than the grid has threads.
__device__ inline u64 grid_index() { return u64(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline u64 grid_stride() { return u64(gridDim.x) * blockDim.x; }
