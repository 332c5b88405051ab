// Runs the kernels' own source on the CPU: blocks on several threads, and a block's threads as
// fibers that switch at each barrier and after each __ldcg.
#pragma once

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <thread>
#include <vector>

[[noreturn]] inline void violation(const char *what) {
    std::fprintf(stderr, "stand-in driver: %s\n", what);
    std::abort();
}

struct Dim {
    unsigned x;
};
inline thread_local Dim threadIdx, blockIdx, blockDim, gridDim;

// Saves this stack's top in `from`, and goes on with the stack at `to`. ucontext would make a
// system call each time, and there are millions of switches.
extern "C" void switch_stack(void **from, void *to);
asm(R"(.text
switch_stack:
    .irp r, rbp, rbx, r12, r13, r14, r15
    push %\r
    .endr
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    .irp r, r15, r14, r13, r12, rbx, rbp
    pop %\r
    .endr
    ret)");

class Multiprocessor {
public:
    enum State { Runnable, AtBarrier, Finished };
    static inline thread_local Multiprocessor *current;

    void run_block(const std::function<void()> &kernel, unsigned threads) {
        current = this;
        body = &kernel;
        stacks.resize(threads * STACK_WORDS);
        fibers.resize(threads);
        for (unsigned i = 0; i < threads; i++) {
            // Six registers, the address to return to, and a word that aligns as a call would.
            void **top = &stacks[(i + 1) * STACK_WORDS - 8];
            top[6] = reinterpret_cast<void *>(&enter);
            fibers[i] = {top, Runnable};
        }
        for (unsigned finished = 0; finished < threads;) {
            while (take_turns()) {}
            for (Fiber &fiber : fibers) finished += fiber.state == Finished;
            if (finished > 0 && finished < threads) violation("only some threads reach a barrier");
            for (Fiber &fiber : fibers) fiber.state = Runnable;
        }
    }

    void pause(State state) {
        fibers[threadIdx.x].state = state;
        switch_stack(&fibers[threadIdx.x].stack, scheduler);
    }

private:
    static constexpr size_t STACK_WORDS = 1032;  // not a power of two, which would thrash the cache
    struct Fiber {
        void *stack;
        State state;
    };

    // Odd blocks run their threads backwards, so that a missing barrier shows either way.
    bool take_turns() {
        bool has_run = false;
        for (unsigned turn = 0; turn < fibers.size(); turn++) {
            threadIdx.x = blockIdx.x % 2 ? fibers.size() - 1 - turn : turn;
            if (fibers[threadIdx.x].state != Runnable) continue;
            switch_stack(&scheduler, fibers[threadIdx.x].stack);
            has_run = true;
        }
        return has_run;
    }

    static void enter() {
        (*current->body)();
        current->pause(Finished);
    }

    const std::function<void()> *body;
    std::vector<void *> stacks;
    std::vector<Fiber> fibers;
    void *scheduler;
};

inline void run_grid(const std::function<void()> &kernel, unsigned blocks, unsigned threads) {
    static Multiprocessor multiprocessors[3];
    std::atomic<unsigned> next = 0;
    auto work = [&](Multiprocessor *multiprocessor) {
        gridDim.x = blocks;
        blockDim.x = threads;
        while ((blockIdx.x = next++) < blocks) multiprocessor->run_block(kernel, threads);
    };
    std::vector<std::thread> others;
    for (unsigned i = 1; i < 3 && i < blocks; i++) others.emplace_back(work, &multiprocessors[i]);
    work(&multiprocessors[0]);
    for (std::thread &other : others) other.join();
}

#define __global__
#define __device__
#define __shared__ static thread_local

inline void __syncthreads() { Multiprocessor::current->pause(Multiprocessor::AtBarrier); }

// Every other thread of the block gets to read before this one acts on what it read, as in a warp.
inline unsigned __ldcg(const unsigned *address) {
    const unsigned value = __atomic_load_n(address, __ATOMIC_RELAXED);
    Multiprocessor::current->pause(Multiprocessor::Runnable);
    return value;
}

inline unsigned atomicAdd(unsigned *address, unsigned amount) {
    return __atomic_fetch_add(address, amount, __ATOMIC_RELAXED);
}

inline unsigned atomicCAS(unsigned *address, unsigned expected, unsigned value) {
    return __sync_val_compare_and_swap(address, expected, value);
}
