// A libcuda.so.1 for the tests, never shipped. It runs the kernels' source, not their PTX.
//
// Work on a stream is put off until something waits for it, so a missing wait gives wrong data.
// It aborts on what NVIDIA's documentation forbids, or what would make a copy synchronous.
//
//   STAND_IN_MEMORY=BYTES     the device's free memory
//   STAND_IN_FAIL=CALL:N      that call fails the Nth time, and every call after it
//   STAND_IN_FAIL_ON=FILE     every call fails once that file exists
//   STAND_IN_HANG=CALL:N      that call never returns the Nth time
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <map>
#include <set>
#include <string>
#include <utility>

#include "device.hpp"

#include "../../kernels/estimate.cu"
#include "../../kernels/preserve.cu"
#include "../../kernels/scan.cu"

namespace {

enum Result { Success = 0, OutOfMemory = 2, NotFound = 500, NotReady = 600, IllegalAddress = 700 };
using Work = std::function<void()>;
using Kernel = std::function<Work(void **)>;

// Every kernel takes this long on the device, so a test can tell its times from the host's.
constexpr double KERNEL_MILLIS = 0.125;
constexpr size_t PAGE = 4096;

struct Stream {
    std::deque<Work> queue;
    size_t done = 0;
    double millis = 0;

    void run_until(size_t position) {
        for (; done < position; done++, queue.pop_front()) queue.front()();
    }
    size_t end() const { return done + queue.size(); }
};

struct Event {
    Stream *stream = nullptr;
    size_t position = 0;
    unsigned queries = 0;
    double millis = 0;

    bool has_fired() const { return !stream || stream->done >= position; }
};

// Ranges of memory, by their start.
struct Ranges : std::map<char *, size_t> {
    void require(const void *address, size_t bytes, const char *otherwise) const {
        char *start = const_cast<char *>(static_cast<const char *>(address));
        auto after = upper_bound(start);
        if (after == begin() || start + bytes > std::prev(after)->first + std::prev(after)->second)
            violation(otherwise);
    }
};

std::set<Stream *> streams;
Ranges device_memory, page_locked;
size_t most_busy_streams = 0;
bool is_broken = false;
thread_local void *context = nullptr;

size_t busy_streams() {
    return std::count_if(streams.begin(), streams.end(), [](Stream *s) { return !s->queue.empty(); });
}

// The legacy default stream waits for every blocking stream.
void run_everything() {
    for (Stream *stream : streams) stream->run_until(stream->end());
}

void require_idle(const char *otherwise) {
    if (!is_broken && busy_streams() > 0) violation(otherwise);
}

size_t free_memory() {
    const char *limit = std::getenv("STAND_IN_MEMORY");
    size_t free = limit ? std::stoull(limit) : size_t(16) << 30;
    for (auto [start, bytes] : device_memory) free -= bytes;
    return free;
}

bool fails(const std::string &call) {
    static std::map<std::string, unsigned> calls;
    const char *nth = std::getenv("STAND_IN_FAIL"), *file = std::getenv("STAND_IN_FAIL_ON");
    const char *hanging = std::getenv("STAND_IN_HANG");
    const std::string numbered = call + ":" + std::to_string(++calls[call]);
    while (hanging && numbered == hanging) pause();
    is_broken |= nth && numbered == nth;
    is_broken |= file && access(file, F_OK) == 0;
    return is_broken;
}

// Arguments are copied at the launch, as the driver copies them.
template <class... Arguments, size_t... I>
Work bind(void (*function)(Arguments...), void **parameters, std::index_sequence<I...>) {
    return std::bind(function, *static_cast<Arguments *>(parameters[I])...);
}

template <class... Arguments> Kernel entry(void (*function)(Arguments...)) {
    return [=](void **parameters) {
        return ::bind(function, parameters, std::index_sequence_for<Arguments...>{});
    };
}

std::map<std::string, Kernel> kernels = {{"scan", entry(scan)},
                                         {"estimate", entry(estimate)},
                                         {"count_inactive", entry(count_inactive)},
                                         {"preserve", entry(preserve)}};

}  // namespace

#define MAY_FAIL \
    if (fails(__func__)) return IllegalAddress
#define IN_CONTEXT                                            \
    if (!context) violation("this thread has no context"); \
    MAY_FAIL

extern "C" {

Result cuGetErrorString(int code, const char **text) {
    *text = code == OutOfMemory ? "out of memory" : "an illegal memory access was encountered";
    return Success;
}

Result cuInit(unsigned) {
    MAY_FAIL;
    return Success;
}

Result cuDeviceGetCount(int *count) { return *count = 2, Success; }
Result cuDeviceGet(int *device, int ordinal) { return *device = ordinal, Success; }
Result cuDeviceGetAttribute(int *value, int, int) { return *value = 8, Success; }
Result cuCtxSetCurrent(void *current) { return context = current, Success; }
Result cuDevicePrimaryCtxRetain(void **primary, int) { return *primary = &streams, Success; }

Result cuDeviceGetName(char *name, int length, int device) {
    std::snprintf(name, length, "Stand-in %d", device);
    return Success;
}

Result cuDevicePrimaryCtxRelease_v2(int) {
    if (!is_broken && streams.size() + device_memory.size() + page_locked.size() > 0)
        violation("the context is released before what it holds");
    std::fprintf(stderr, "stand-in driver: up to %zu streams at once\n", most_busy_streams);
    context = nullptr;
    return Success;
}

Result cuModuleLoadDataEx(std::string **module, const char *ptx, unsigned, void *, void *) {
    IN_CONTEXT;
    *module = new std::string(ptx);
    return Success;
}

Result cuModuleGetFunction(Kernel **kernel, std::string *module, const char *name) {
    IN_CONTEXT;
    if (module->find(".entry " + std::string(name) + "(") == module->npos) return NotFound;
    *kernel = &kernels.at(name);
    return Success;
}

Result cuModuleUnload(std::string *module) {
    IN_CONTEXT;
    require_idle("a module is unloaded while work is queued");
    delete module;
    return Success;
}

Result cuMemGetInfo_v2(size_t *free, size_t *total) {
    IN_CONTEXT;
    *free = *total = free_memory();
    return Success;
}

// New memory holds rubbish, and ends at a page that faults.
Result cuMemAlloc_v2(char **address, size_t bytes) {
    IN_CONTEXT;
    if (bytes > free_memory()) return OutOfMemory;
    const size_t mapped = (bytes + PAGE - 1) / PAGE * PAGE;
    void *pages = mmap(nullptr, mapped + PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED || mprotect(pages, mapped, PROT_READ | PROT_WRITE)) return OutOfMemory;
    *address = static_cast<char *>(pages) + mapped - bytes;
    std::memset(*address, 0xA5, bytes);
    device_memory[*address] = bytes;
    return Success;
}

Result cuMemFree_v2(char *address) {
    IN_CONTEXT;
    char *first_page = address - reinterpret_cast<size_t>(address) % PAGE;
    mprotect(first_page, device_memory.at(address) + (address - first_page), PROT_NONE);
    device_memory.erase(address);
    return Success;
}

Result cuMemHostRegister_v2(char *address, size_t bytes, unsigned) {
    IN_CONTEXT;
    if (!page_locked.emplace(address, bytes).second) violation("a range is registered twice");
    return Success;
}

Result cuMemHostUnregister(char *address) {
    if (msync(address, page_locked.at(address), MS_ASYNC)) violation("a locked range was unmapped");
    IN_CONTEXT;
    require_idle("a range is unregistered while work is queued");
    page_locked.erase(address);
    return Success;
}

Result cuMemsetD32_v2(unsigned *address, unsigned value, size_t words) {
    IN_CONTEXT;
    device_memory.require(address, 4 * words, "a fill leaves its allocation");
    run_everything();
    std::fill_n(address, words, value);
    return Success;
}

Result cuMemcpyHtoD_v2(void *to, const void *from, size_t bytes) {
    IN_CONTEXT;
    device_memory.require(to, bytes, "a copy leaves its allocation");
    run_everything();
    std::memcpy(to, from, bytes);
    return Success;
}

Result cuMemcpyDtoH_v2(void *to, const void *from, size_t bytes) {
    IN_CONTEXT;
    device_memory.require(from, bytes, "a copy leaves its allocation");
    run_everything();
    std::memcpy(to, from, bytes);
    return Success;
}

Result cuMemcpyHtoDAsync_v2(void *to, const void *from, size_t bytes, Stream *stream) {
    IN_CONTEXT;
    device_memory.require(to, bytes, "a copy leaves its allocation");
    page_locked.require(from, bytes, "an asynchronous copy reads memory that is not page-locked");
    stream->queue.push_back([=] { std::memcpy(to, from, bytes); });
    most_busy_streams = std::max(most_busy_streams, busy_streams());
    return Success;
}

Result cuStreamCreateWithPriority(Stream **stream, unsigned flags, int) {
    IN_CONTEXT;
    if (flags != 0) violation("only blocking streams are modelled");
    streams.insert(*stream = new Stream);
    return Success;
}

Result cuStreamSynchronize(Stream *stream) {
    IN_CONTEXT;
    stream->run_until(stream->end());
    return Success;
}

Result cuStreamDestroy_v2(Stream *stream) {
    IN_CONTEXT;
    if (!stream->queue.empty()) violation("a stream is destroyed while its work may read our memory");
    streams.erase(stream);
    return Success;
}

Result cuEventCreate(Event **event, unsigned) {
    IN_CONTEXT;
    *event = new Event;
    return Success;
}

Result cuEventRecord(Event *event, Stream *stream) {
    IN_CONTEXT;
    stream->queue.push_back([=] { event->millis = stream->millis; });
    *event = {stream, stream->end()};
    return Success;
}

Result cuEventSynchronize(Event *event) {
    IN_CONTEXT;
    if (event->stream) event->stream->run_until(event->position);
    return Success;
}

// The device gets on with its work only after it has been asked a few times.
Result cuEventQuery(Event *event) {
    IN_CONTEXT;
    if (++event->queries > 4 && event->stream) event->stream->run_until(event->position);
    return event->has_fired() ? Success : NotReady;
}

Result cuEventElapsedTime(float *millis, Event *start, Event *end) {
    IN_CONTEXT;
    *millis = end->millis - start->millis;
    return start->has_fired() && end->has_fired() ? Success : NotReady;
}

Result cuEventDestroy_v2(Event *) {
    IN_CONTEXT;
    return Success;
}

Result cuLaunchKernel(Kernel *kernel, unsigned blocks, unsigned grid_y, unsigned grid_z,
                      unsigned threads, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                      Stream *stream, void **parameters, void **) {
    IN_CONTEXT;
    if (blocks == 0 || blocks >> 31 || threads != THREADS || shared_bytes > 0 ||
        grid_y * grid_z * block_y * block_z != 1)
        violation("a launch is outside the limits");
    stream->queue.push_back([=, body = (*kernel)(parameters)] {
        run_grid(body, blocks, threads);
        stream->millis += KERNEL_MILLIS;
    });
    return Success;
}

}  // extern "C"
