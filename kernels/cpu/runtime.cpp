#include "runtime.hpp"

#include <algorithm>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace gnlr {

bool Tasks::take(Offset &task) {
  task = __atomic_fetch_add(&next_, 1, __ATOMIC_RELAXED);
  return task < count_;
}

void run_on_threads(int threads, void (*worker)(void *), void *context) {
  std::exception_ptr failure;
  std::mutex failure_lock;
  auto guarded = [&] {
    try {
      worker(context);
    } catch (...) {
      std::lock_guard<std::mutex> hold(failure_lock);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  helpers.reserve(std::max(threads, 1));
  try {
    for (int helper = 1; helper < threads; ++helper)
      helpers.emplace_back(guarded);
  } catch (const std::system_error &) {
    // The threads that did start share all the tasks.
  }
  guarded();
  for (auto &helper : helpers)
    helper.join();
  if (failure)
    std::rethrow_exception(failure);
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
  // Factors are read at random, so without huge pages most reads would miss the TLB.
  constexpr std::size_t kCacheLine = 64, kHugePage = 2 << 20;
  const std::size_t alignment = bytes >= kHugePage ? kHugePage : kCacheLine;
  bytes = (bytes / alignment + 1) * alignment;
  if (posix_memalign(&start_, alignment, bytes) != 0)
    throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (alignment == kHugePage)
    madvise(start_, bytes, MADV_HUGEPAGE);
#endif
}

Memory::~Memory() { std::free(start_); }

} // namespace gnlr
