// Runs CUDA kernels on the CPU. Each thread of a block is a fiber, which runs until it meets a
// barrier or a shuffle. So a missing barrier gives a wrong result every time, not now and then,
// and a barrier or shuffle that some threads never reach is reported. Blocks run one after
// another: races between blocks go unseen.
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <type_traits>
#include <ucontext.h>
#include <utility>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define LEAVE_FOR_STACK(bottom, size) __sanitizer_start_switch_fiber(nullptr, bottom, size)
#define ARRIVE_FROM_STACK(bottom, size) __sanitizer_finish_switch_fiber(nullptr, bottom, size)
#else
#define LEAVE_FOR_STACK(bottom, size)
#define ARRIVE_FROM_STACK(bottom, size)
#define ASAN_POISON_MEMORY_REGION(start, size)
#define ASAN_UNPOISON_MEMORY_REGION(start, size)
#endif

#define __global__
#define __device__
#define __forceinline__ inline
#define __align__(bytes)
#define __launch_bounds__(...)
#define __shared__ thread_local // the one storage class that may also be extern
#define __syncthreads() emulator::wait(emulator::Waiting::barrier, __LINE__)

#define __syncwarp() emulator::wait(emulator::Waiting::shuffle, __LINE__)

using std::exp, std::log, std::sqrt, std::tanh;

inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline unsigned __float_as_uint(float number) { return __builtin_bit_cast(unsigned, number); }

struct Dimensions {
  unsigned x, y;
};
static Dimensions threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr unsigned kWarp = 32, kMostThreads = 1024, kSharedBytes = 48 << 10, kStackBytes = 32 << 10;
enum class Waiting { no, barrier, shuffle, finished };

struct Context {
  ucontext_t full;
  void *light[5];
  bool resumable = false;
};

struct Fiber {
  Context context;
  Waiting waiting;
  int line;
  unsigned shuffles;
  unsigned long long offered[2]; // a lane may be one shuffle ahead of those that read it
};

static Context scheduler;
static Fiber fibers[kMostThreads];
static void (*kernel)(void **);
static void **arguments;
static bool backwards; // the order of the warps and their lanes

[[gnu::noipa, gnu::no_sanitize_address]] static void resume(Context &to) {
  if (to.resumable)
    __builtin_longjmp(to.light, 1);
  setcontext(&to.full);
}

// swapcontext makes a system call, and is slow. The sanitizer has to be told of a jump between
// stacks.
[[gnu::noipa, gnu::no_sanitize_address]] static void switch_to(Context &from, Context &to) {
  from.resumable = true;
  LEAVE_FOR_STACK(to.full.uc_stack.ss_sp, to.full.uc_stack.ss_size);
  if (__builtin_setjmp(from.light) == 0) {
#ifdef __x86_64__
    // __builtin_longjmp, with no call before it to upset the processor's prediction of returns.
    if (to.resumable)
      asm volatile("mov (%0), %%rbp; mov 16(%0), %%rsp; jmp *8(%0)" : : "a"(to.light) : "memory");
#endif
    resume(to);
  }
  ARRIVE_FROM_STACK(nullptr, nullptr);
}

// A lane hands over to the next, and only the last of a warp goes back to the scheduler.
static void wait(Waiting why, int line = 0) {
  Fiber &self = fibers[threadIdx.x];
  self.waiting = why;
  self.line = line;
  const bool is_last = threadIdx.x % kWarp == (backwards ? 0 : kWarp - 1);
  switch_to(self.context, is_last ? scheduler : fibers[threadIdx.x += backwards ? -1 : 1].context);
}

template <class T> T shuffle(unsigned mask, T value, unsigned from_lane) {
  if (mask != ~0u)
    __builtin_trap();
  Fiber &self = fibers[threadIdx.x];
  const unsigned slot = self.shuffles++ % 2;
  std::memcpy(&self.offered[slot], &value, sizeof value);
  wait(Waiting::shuffle);
  std::memcpy(&value, &fibers[threadIdx.x / kWarp * kWarp + from_lane].offered[slot], sizeof value);
  return value;
}

static void work() {
  ucontext_t other; // only the first fiber of all is sure to be entered from the scheduler
  stack_t &from = (threadIdx.x == 0 ? scheduler.full : other).uc_stack;
  ARRIVE_FROM_STACK(const_cast<const void **>(&from.ss_sp), &from.ss_size);
  for (;;) {
    kernel(arguments);
    wait(Waiting::finished);
  }
}

static void create_fibers(unsigned count) {
  static unsigned made = 0;
  for (; made < count; ++made) {
    ucontext_t &context = fibers[made].context.full;
    getcontext(&context);
    context.uc_stack = {std::malloc(kStackBytes), 0, kStackBytes};
    makecontext(&context, work, 0);
  }
}

// Lets these threads go on, if they all wait for the same thing.
static bool release(unsigned first, unsigned count, Waiting why) {
  for (unsigned t = first; t < first + count; ++t)
    if (fibers[t].waiting != why || fibers[t].line != fibers[first].line)
      return false;
  for (unsigned t = first; t < first + count; ++t)
    fibers[t].waiting = Waiting::no;
  return true;
}

// Each warp runs as far ahead of the others as barriers let it.
static bool run_block() {
  const unsigned threads = blockDim.x;
  for (unsigned t = 0; t < threads; ++t)
    fibers[t].waiting = Waiting::no, fibers[t].shuffles = 0;
  do {
    for (unsigned n = 0; n < threads; n += kWarp) {
      const unsigned warp = backwards ? threads - kWarp - n : n;
      do {
        threadIdx.x = warp + (backwards ? kWarp - 1 : 0);
        switch_to(scheduler, fibers[threadIdx.x].context);
      } while (release(warp, kWarp, Waiting::shuffle));
    }
  } while (release(0, threads, Waiting::barrier));
  return release(0, threads, Waiting::finished);
}

// Such as "*f4 " or " i8 ". Made while compiling, since g++ is slow on std::string.
template <class T> constexpr unsigned type_name() {
  using Number = std::remove_pointer_t<T>;
  const char pointer = std::is_pointer_v<T> ? '*' : ' ';
  const char kind = std::is_floating_point_v<Number> ? 'f' : 'i';
  return pointer | kind << 8 | ('0' + sizeof(Number)) << 16 | ' ' << 24;
}

template <class... Parameters> constexpr unsigned kSignature[] = {type_name<Parameters>()..., 0};

struct Kernel {
  const unsigned *signature;
  void (*call)(void **);
};

template <class... Parameters, std::size_t... N>
[[gnu::no_sanitize("address", "undefined")]] void unpack(void (*function)(Parameters...),
                                                         void **from, std::index_sequence<N...>) {
  function(*static_cast<Parameters *>(from[N])...);
}

template <auto Function, class... Parameters> constexpr Kernel describe(void (*)(Parameters...)) {
  return {kSignature<Parameters...>,
          [](void **from) { unpack(Function, from, std::index_sequence_for<Parameters...>()); }};
}

extern const Kernel kernels[]; // the stand-in adds these after the source

} // namespace emulator

alignas(16) thread_local unsigned char shared_memory[emulator::kSharedBytes + 1024];

template <class T> T __shfl_sync(unsigned mask, T value, int lane, int width = emulator::kWarp) {
  return emulator::shuffle(mask, value,
                           threadIdx.x % emulator::kWarp / width * width + lane % width);
}

template <class T> T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return emulator::shuffle(mask, value, threadIdx.x % emulator::kWarp ^ distance);
}

extern "C" const void *signature(int kernel) { return emulator::kernels[kernel].signature; }

// Gives 0 if threads waited for others that never came.
extern "C" int launch(int kernel, unsigned grid_x, unsigned grid_y, unsigned threads,
                      unsigned shared_bytes, void **arguments) {
  emulator::kernel = emulator::kernels[kernel].call;
  emulator::arguments = arguments;
  emulator::create_fibers(threads);
  gridDim = {grid_x, grid_y}, blockDim = {threads, 1};
  ASAN_POISON_MEMORY_REGION(shared_memory, sizeof shared_memory);
  ASAN_UNPOISON_MEMORY_REGION(shared_memory, shared_bytes);
  for (blockIdx.y = 0; blockIdx.y < grid_y; ++blockIdx.y)
    for (blockIdx.x = 0; blockIdx.x < grid_x; ++blockIdx.x) {
      std::memset(shared_memory, 0xff, shared_bytes); // NaN, where a GPU has leftovers
      emulator::backwards = blockIdx.x % 2;
      if (!emulator::run_block())
        return 0;
    }
  return 1;
}
