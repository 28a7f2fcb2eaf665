// Single passes over vectors with a number for each measurement.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

constexpr Offset kTask = 1 << 16;

// Short runs are summed in T and the runs in double, in an order that no thread count changes.
template <class T>
void inner_products(const T *const *vectors, int count, const T *weights, Offset length,
                    double *out, int threads) {
  constexpr Offset kRun = 32 * kLanes<T>;
  const Offset tasks = blocks_of(kTask, length), pairs = count * count;
  const Memory partial(sizeof(double) * tasks * pairs);
  parallel_for(tasks, threads_worth(0.5 * length * count, threads), [&](Offset task) {
    double *sums = partial.as<double>() + task * pairs;
    for (Offset pair = 0; pair < pairs; ++pair)
      sums[pair] = 0;
    const Offset task_end = smaller(length, (task + 1) * kTask);
    for (Offset run = task * kTask; run < task_end; run += kRun) {
      const int size = int(smaller(kRun, task_end - run));
      for (int i = 0; i < count; ++i)
        for (int j = 0; j <= i; ++j) {
          Vector<T> sum = {};
          for (int e = 0; e < size; e += kLanes<T>) {
            Vector<T> first = load_first(vectors[i] + run + e, size - e);
            if (weights)
              first *= load_first(weights + run + e, size - e);
            sum += first * load_first(vectors[j] + run + e, size - e);
          }
          sums[i * count + j] += sum_lanes<T>(sum);
        }
    }
  });
  for (int i = 0; i < count; ++i)
    for (int j = 0; j <= i; ++j) {
      double sum = 0;
      for (Offset task = 0; task < tasks; ++task)
        sum += partial.as<double>()[task * pairs + i * count + j];
      out[i * count + j] = out[j * count + i] = sum;
    }
}

// Gives false if some value is not half of a number that a byte holds.
template <class T>
bool count_halves(const T *values, Offset length, std::int8_t *halves, int threads) {
  bool spoilt = false;
  parallel_for(blocks_of(kTask, length), threads_worth(length, threads), [&](Offset task) {
    if (__atomic_load_n(&spoilt, __ATOMIC_RELAXED))
      return;
    const T *__restrict from = values + task * kTask;
    std::int8_t *__restrict to = halves + task * kTask;
    int wrong = 0;
    for (Offset e = 0, count = smaller(kTask, length - task * kTask); e < count; ++e) {
      // Adding this leaves the nearest whole number in the lowest bits.
      constexpr T kRounder = sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52;
      const T rounded = 2 * from[e] + kRounder;
      std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t> bits;
      __builtin_memcpy(&bits, &rounded, sizeof bits);
      wrong |= T(to[e] = std::int8_t(bits)) != 2 * from[e];
    }
    if (wrong)
      __atomic_store_n(&spoilt, true, __ATOMIC_RELAXED);
  });
  return !spoilt;
}

// X = (2wM + μY − Λ) ⊘ (2w + μ) and Λ + μ(X − Y), in terms of Y − M and X − Y.
// ADMM's W and Λ steps in one pass, in place: three or four reads and two writes for each entry.
template <class T> void multiplier_update(const Splitting<T> &given, double *out, int threads) {
  constexpr Offset kRun = 32 * kLanes<T>;
  const Offset tasks = blocks_of(kTask, given.length);
  const Memory partial(sizeof(double) * tasks * 2);
  parallel_for(tasks, threads_worth(given.length, threads), [&](Offset task) {
    const Splitting<T> s = given; // a copy that the stores cannot alias
    const Vector<T> one = Vector<T>{} + 1, bound = one * s.bound;
    const T step = 1 / s.rho, next_step = 1 / s.next_rho;
    double loss = 0, gaps = 0;
    const Offset task_end = smaller(s.length, (task + 1) * kTask);
    for (Offset run = task * kTask; run < task_end; run += kRun) {
      Vector<T> run_loss = {}, run_gaps = {};
      for (Offset e = run, end = smaller(task_end, run + kRun); e < end; e += kLanes<T>) {
        const int count = int(end - e);
        const Vector<T> w = s.weights ? load_first(s.weights + e, count) : one,
                        last = load_first(s.multiplier + e, count),
                        residual = load_first(s.prediction + e, count) - load_first(s.b + e, count);
        Vector<T> slope = last + s.rho * residual;
        if (s.smooth)
          slope *= w / (w + s.rho);
        slope = larger(smaller(slope, w * bound), -w * bound);
        const Vector<T> gap = (slope - last) * step, size = larger(residual, -residual),
                        inner = smaller(size, bound);
        run_loss += w * (s.smooth ? inner * (size - inner / 2) : size);
        run_gaps += gap * gap;
        store_first(s.prediction + e, gap + slope * next_step, count);
        store_first(s.multiplier + e, slope, count);
      }
      loss += sum_lanes<T>(run_loss);
      gaps += sum_lanes<T>(run_gaps);
    }
    partial.as<double>()[2 * task] = loss;
    partial.as<double>()[2 * task + 1] = gaps;
  });
  out[0] = out[1] = 0;
  for (Offset k = 0; k < 2 * tasks; ++k)
    out[k % 2] += partial.as<double>()[k];
}

} // namespace gnlr::GNLR_ISA
