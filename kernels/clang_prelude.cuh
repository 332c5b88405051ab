// The few things that the kernels would otherwise get from the CUDA toolkit's headers.
#pragma once

#define __global__ __attribute__((global))
#define __device__ __attribute__((device))
#define __shared__ __attribute__((shared))
#define __forceinline__ inline __attribute__((always_inline))

#include <__clang_cuda_builtin_vars.h>

__device__ __forceinline__ unsigned atomicAdd(unsigned *address, unsigned amount) {
    return __nvvm_atom_add_gen_i(reinterpret_cast<int *>(address), amount);
}

__device__ __forceinline__ unsigned atomicCAS(unsigned *address, unsigned expected, unsigned value) {
    return __nvvm_atom_cas_gen_i(reinterpret_cast<int *>(address), expected, value);
}

// Loads from the L2 cache, where atomics land, and bypasses the multiprocessor's own cache.
__device__ __forceinline__ unsigned __ldcg(const unsigned *address) {
    unsigned value;
    asm volatile("ld.global.cg.u32 %0, [%1];" : "=r"(value) : "l"(address) : "memory");
    return value;
}
