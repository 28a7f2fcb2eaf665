// Threads and memory. These are compiled once, for the baseline processor: were they inline,
// the linker could pick an AVX-512 copy of them, or of the library code they use, for everyone.
#pragma once

#include <cstddef>

#include "kernels.hpp"

namespace gnlr {

// Called a few times a second, between tasks, by the thread that called the kernel. What it throws
// ends the kernel.
extern void (*heed_signals)();

// Hands out the numbers 0 to count - 1, each to one thread.
class Tasks {
public:
  explicit Tasks(Offset count) : count_(count) {}
  Offset count() const { return count_; }
  bool take(Offset &task);

private:
  Offset count_;
  Offset next_ = 0;
};

// Calls worker(context) on up to `threads` threads, and rethrows what any of them threw.
// Threads live for one call, so a forked process or a second caller finds no shared state.
void run_on_threads(int threads, void (*worker)(void *), void *context);

// No more threads than `operations` vector instructions can pay the start-up of.
int threads_worth(double operations, int threads);

template <class Worker> void run_workers(int threads, Worker worker) {
  run_on_threads(threads, [](void *context) { (*static_cast<Worker *>(context))(); }, &worker);
}

template <class Body> void parallel_for(Offset count, int threads, Body body) {
  Tasks tasks(count);
  run_workers(count < threads ? int(count) : threads, [&] {
    for (Offset task; tasks.take(task);)
      body(task);
  });
}

// The row that holds an entry.
Offset row_of_entry(Pattern pattern, Offset entry);

// Uninitialised memory that starts on a cache line.
class Memory {
public:
  explicit Memory(std::size_t bytes);
  ~Memory();
  Memory(const Memory &) = delete;
  Memory &operator=(const Memory &) = delete;

  template <class T> T *as() const { return static_cast<T *>(start_); }

private:
  void *start_, *mapped_ = nullptr;
  std::size_t mapped_bytes_ = 0;
};

} // namespace gnlr
