#include "runtime.hpp"

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>
#include <vector>

#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace gnlr {

void (*heed_signals)() = [] {};

namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kHeedEvery = std::chrono::milliseconds(200);
thread_local Clock::time_point next_heed;

// One call's threads.
struct Crew {
  void (*worker)(void *);
  void *context;
  std::exception_ptr failure = nullptr;
  std::mutex failure_lock = {};

  void work() {
    try {
      worker(context);
    } catch (...) {
      std::lock_guard<std::mutex> hold(failure_lock);
      failure = std::current_exception();
    }
  }

#ifdef __GLIBC__
  // Linux often queues a new thread behind its parent, for longer than a kernel lasts. So helpers
  // start on any other core, and are then free to move.
  cpu_set_t allowed = {};

  void start_elsewhere(pthread_attr_t &attributes) {
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0 || CPU_COUNT(&allowed) < 2)
      return;
    cpu_set_t others = allowed;
    CPU_CLR(sched_getcpu(), &others);
    pthread_attr_setaffinity_np(&attributes, sizeof others, &others);
  }

  void move_freely() const { sched_setaffinity(0, sizeof allowed, &allowed); }
#else
  void start_elsewhere(pthread_attr_t &) {}
  void move_freely() const {}
#endif

  static void *help(void *crew) {
    next_heed = Clock::time_point::max();
    static_cast<Crew *>(crew)->move_freely();
    static_cast<Crew *>(crew)->work();
    return nullptr;
  }
};

} // namespace

bool Tasks::take(Offset &task) {
  if (const auto now = Clock::now(); now >= next_heed) {
    next_heed = now + kHeedEvery;
    try {
      heed_signals();
    } catch (...) {
      __atomic_store_n(&next_, count_, __ATOMIC_RELAXED); // leaves the helpers nothing
      throw;
    }
  }
  task = __atomic_fetch_add(&next_, 1, __ATOMIC_RELAXED);
  return task < count_;
}

void run_on_threads(int threads, void (*worker)(void *), void *context) {
  if (threads <= 1)
    return worker(context);
  Crew crew{worker, context};
  std::vector<pthread_t> helpers(threads - 1);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  crew.start_elsewhere(attributes);
  std::size_t started = 0; // if some cannot start, the rest share all the tasks
  while (started < helpers.size() &&
         pthread_create(&helpers[started], &attributes, Crew::help, &crew) == 0)
    ++started;
  pthread_attr_destroy(&attributes);
  crew.work();
  while (started > 0)
    pthread_join(helpers[--started], nullptr);
  if (crew.failure)
    std::rethrow_exception(crew.failure);
}

int threads_worth(double operations, int threads) {
  constexpr double kOperationsPerThread = 2e5;
  return int(std::clamp(operations / kOperationsPerThread, 1.0, double(std::max(threads, 1))));
}

Offset row_of_entry(Pattern pattern, Offset entry) {
  const Offset *ends = pattern.offsets + 1;
  return std::upper_bound(ends, ends + pattern.rows, entry) - ends;
}

Memory::Memory(std::size_t bytes) {
  constexpr std::size_t kCacheLine = 64, kHugePage = 2 << 20;
  if (bytes < kHugePage) {
    if (posix_memalign(&start_, kCacheLine, bytes + 1) != 0)
      throw std::bad_alloc();
    return;
  }
  // A large block is mapped by itself. In the heap, it would split the room that arrays have left,
  // and that the next ones would just have fitted.
#ifdef __GLIBC__
  malloc_trim(0); // what is free there now would only add to the peak
#endif
  mapped_bytes_ = (bytes / kHugePage + 2) * kHugePage;
  mapped_ =
      mmap(nullptr, mapped_bytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped_ == MAP_FAILED)
    throw std::bad_alloc();
  start_ = static_cast<char *>(mapped_) + -reinterpret_cast<std::uintptr_t>(mapped_) % kHugePage;
#ifdef MADV_HUGEPAGE // factors are read at random, so most reads would otherwise miss the TLB
  madvise(mapped_, mapped_bytes_, MADV_HUGEPAGE);
#endif
}

Memory::~Memory() { mapped_ ? void(munmap(mapped_, mapped_bytes_)) : std::free(start_); }

} // namespace gnlr
