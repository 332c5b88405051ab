// What the kernels share with src/sketch, which explains it. A test ties the constants and the
// layouts of the structs to Rust's, and others hold the pool to the CPU engine's byte for byte.
#pragma once

using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;

constexpr u32 THREADS = 256;  // in every block of every kernel
constexpr u32 CHECKS = 16;
constexpr u32 MAX_WINDOWS = 16;
constexpr u16 EMPTY = 0xFFFF;

struct Place {
    u64 cell;
    u32 rank;  // in the slice in which it is written
};

struct Layout {
    u32 pool_bits;
    u32 slices;
    u32 tags;
    u32 phase;

    __device__ Place place(u64 item) const {
        u32 slot = u32(item) * 0x9E3779B1u;
        slot ^= slot >> 15;
        u32 mixed = (slot ^ u32(item >> 32)) * 0x85EBCA6Bu;
        mixed ^= mixed >> 16;
        return {(mixed * 0xC2B2AE35u) >> (32 - pool_bits), ((mixed + slot) & 0xFFFF) * tags >> 16};
    }

    // The value that has rank 0 in this cell's block: its clock, with the largest tag.
    __device__ u32 newest(u64 cell) const {
        const u32 turn = 2 * slices;
        const u32 clock = phase + u32(cell * turn >> pool_bits);
        return ((clock < turn ? clock : clock - turn) + 1) * tags - 1;
    }

    // Cells of a rank below this are active in a window of so many slices.
    __device__ u32 depth(u32 window) const { return window * tags; }

    // age * tags + (tags - 1 - tag): of two writes to a cell, the lower rank stays.
    __device__ u32 rank(u64 cell, u16 value) const {
        if (value == EMPTY) return EMPTY;
        const u32 top = newest(cell);
        return top - value + (value > top ? depth(2 * slices) : 0);
    }
};

// A run of one host's slots to read.
struct Probe {
    u64 item;
    u32 slots;
    u32 stride;          // slots from one check to the next
    u32 floors[CHECKS];  // the read is given up at the first check with fewer hits
};

// What a probe found in one window.
struct Reading {
    double survival;
    u32 survivors;
    u32 slots_read;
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

// For a loop over more elements than the grid has threads.
__device__ inline u64 grid_index() { return u64(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline u64 grid_stride() { return u64(gridDim.x) * blockDim.x; }
