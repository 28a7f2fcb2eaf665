// Runs CUDA kernels on the CPU. Each thread of a block is a fiber, which runs until it meets a
// barrier or a shuffle. So a missing barrier gives a wrong result every time, not now and then,
// and a barrier or shuffle that some threads never reach is reported. Blocks run one after
// another: races between blocks go unseen.
#include <cmath>
#include <cstring>
#include <string>
#include <type_traits>
#include <ucontext.h>
#include <utility>
#include <vector>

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

constexpr unsigned kWarp = 32, kMostThreads = 1024, kSharedBytes = 48 << 10;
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
  if (__builtin_setjmp(from.light) == 0)
    resume(to);
  ARRIVE_FROM_STACK(nullptr, nullptr);
}

static void wait(Waiting why, int line = 0) {
  Fiber &self = fibers[threadIdx.x];
  self.waiting = why;
  self.line = line;
  switch_to(self.context, scheduler);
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
  ARRIVE_FROM_STACK(const_cast<const void **>(&scheduler.full.uc_stack.ss_sp),
                    &scheduler.full.uc_stack.ss_size);
  for (;;) {
    kernel(arguments);
    wait(Waiting::finished);
  }
}

static void create_fibers(unsigned count) {
  static std::vector<std::vector<char>> stacks;
  while (stacks.size() < count) {
    ucontext_t &context = fibers[stacks.size()].context.full;
    getcontext(&context);
    context.uc_stack = {stacks.emplace_back(32 << 10).data(), 0, 32 << 10};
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
static bool run_block(bool backwards) {
  const unsigned threads = blockDim.x;
  for (unsigned t = 0; t < threads; ++t)
    fibers[t].waiting = Waiting::no, fibers[t].shuffles = 0;
  do {
    for (unsigned n = 0; n < threads; n += kWarp) {
      const unsigned warp = backwards ? threads - kWarp - n : n;
      do {
        for (unsigned lane = 0; lane < kWarp; ++lane) {
          threadIdx.x = warp + (backwards ? kWarp - 1 - lane : lane);
          switch_to(scheduler, fibers[threadIdx.x].context);
        }
      } while (release(warp, kWarp, Waiting::shuffle));
    }
  } while (release(0, threads, Waiting::barrier));
  return release(0, threads, Waiting::finished);
}

template <class T> std::string type_name() {
  if constexpr (std::is_pointer_v<T>)
    return "*" + type_name<std::remove_cv_t<std::remove_pointer_t<T>>>();
  else
    return (std::is_floating_point_v<T> ? "f" : "i") + std::to_string(sizeof(T));
}

struct Kernel {
  std::string signature;
  void (*call)(void **);
};

template <class... Parameters, std::size_t... N>
void unpack(void (*function)(Parameters...), void **from, std::index_sequence<N...>) {
  function(*static_cast<Parameters *>(from[N])...);
}

template <auto Function, class... Parameters> Kernel describe(void (*)(Parameters...)) {
  return {((type_name<Parameters>() + " ") + ...),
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

extern "C" const char *signature(int kernel) { return emulator::kernels[kernel].signature.c_str(); }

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
      if (!emulator::run_block(blockIdx.x % 2))
        return 0;
    }
  return 1;
}
