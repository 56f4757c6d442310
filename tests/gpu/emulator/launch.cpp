// Runs a grid a block at a time. Each thread of the block is a fibre, and __syncthreads hands over
// to the next. ucontext only starts them: its switches make a system call, and _longjmp's do not.
#undef _FORTIFY_SOURCE
#include <setjmp.h>
#include <ucontext.h>

#include <cstdlib>

struct Index { unsigned x, y, z; };
extern "C" { Index threadIdx, blockIdx, blockDim, gridDim; }

namespace {
constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 16;
jmp_buf scheduler, fibres[MOST_THREADS];
bool started[MOST_THREADS], finished[MOST_THREADS];
int current;
void (*kernel)(void**);
void** arguments;
}  // namespace

extern "C" void __syncthreads() {
    if (!_setjmp(fibres[current])) _longjmp(scheduler, 1);
}

static void serve() {
    for (;;) {
        kernel(arguments);
        finished[current] = true;
        __syncthreads();
    }
}

static __attribute__((noinline)) void resume() {
    if (_setjmp(scheduler)) return;
    if (started[current]) _longjmp(fibres[current], 1);
    started[current] = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(STACK_BYTES + 64 * current), 0, size_t(STACK_BYTES + 64 * current)};
    makecontext(&context, serve, 0);
    setcontext(&context);
}

// Returns 1 if some of a block's threads ended while others waited at a barrier. Devices let that
// pass, and CuPy's scans rely on it, so it is allowed if `has_barriers` is 2.
extern "C" int launch(void (*entry)(void**), Index* shape, void** values, int has_barriers) {
    kernel = entry, arguments = values, gridDim = shape[0], blockDim = shape[1];
    const int threads = blockDim.x * blockDim.y * blockDim.z;
    for (unsigned long block = 0; block < 1ul * gridDim.x * gridDim.y * gridDim.z; ++block) {
        blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x % gridDim.y),
                    unsigned(block / gridDim.x / gridDim.y)};
        for (int ended = 0, round = 0; ended < threads; ++round) {
            current = 0;
            for (threadIdx.z = 0; threadIdx.z < blockDim.z; ++threadIdx.z)
                for (threadIdx.y = 0; threadIdx.y < blockDim.y; ++threadIdx.y)
                    for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x, ++current) {
                        if (round && finished[current]) continue;
                        finished[current] = !has_barriers;
                        has_barriers ? resume() : kernel(arguments);
                        ended += finished[current];
                    }
            if (ended && ended < threads && has_barriers != 2) return 1;
        }
    }
    return 0;
}
