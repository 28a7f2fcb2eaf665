// Matrices M of side n = 2^q, measured by Σₖ (−1)^(z·k) M[k, k ⊕ x]. Row x of a pattern lists
// its z, so each row is one Walsh-Hadamard transform. Factors come transposed, a column at a time.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

// The stages whose pairs lie within one vector, on two vectors at once.
template <class T, int Run = 1> GNLR_INLINE void butterflies_within(Vector<T> &a, Vector<T> &b) {
  if constexpr (Run < kLanes<T>) {
    const Vector<T> even = alternate<T, Run, false>(a, b), odd = alternate<T, Run, true>(a, b);
    a = alternate<T, Run, false>(even + odd, even - odd);
    b = alternate<T, Run, true>(even + odd, even - odd);
    butterflies_within<T, 2 * Run>(a, b);
  }
}

// Two stages at a time halve the passes over memory.
template <class V> void butterflies_between(V *v, Offset length, Offset stride) {
  for (; 4 * stride <= length; stride *= 4)
    for (Offset start = 0; start < length; start += 4 * stride)
      for (Offset i = start; i < start + stride; ++i) {
        const V a = v[i] + v[i + stride], b = v[i] - v[i + stride],
                c = v[i + 2 * stride] + v[i + 3 * stride],
                d = v[i + 2 * stride] - v[i + 3 * stride];
        v[i] = a + c, v[i + stride] = b + d, v[i + 2 * stride] = a - c, v[i + 3 * stride] = b - d;
      }
  if (2 * stride == length)
    for (Offset i = 0; i < stride; ++i) {
      const V a = v[i], b = v[i + stride];
      v[i] = a + b, v[i + stride] = a - b;
    }
}

template <class T> void walsh_hadamard(T *line, Offset n) {
  if (n < 2 * kLanes<T>)
    return butterflies_between(line, n, 1);
  Vector<T> *const v = reinterpret_cast<Vector<T> *>(line);
  for (Offset i = 0; i < n / kLanes<T>; i += 2) {
    Vector<T> a = v[i], b = v[i + 1];
    butterflies_within<T>(a, b);
    v[i] = a + b, v[i + 1] = a - b;
  }
  butterflies_between(v, n / kLanes<T>, 2);
}

// to[k] += a[k] · b[k ⊕ x]. The low bits of x permute lanes, and the others whole vectors.
template <class T> void add_crossed(T *to, const T *a, const T *b, Offset x, Offset n) {
  if (n < kLanes<T>) {
    for (Offset k = 0; k < n; ++k)
      to[k] += a[k] * b[k ^ x];
    return;
  }
  const Offset high = x & ~Offset(kLanes<T> - 1);
  with_constant<kLanes<T>>(int(x - high) + 1, [&](auto low_plus_one) {
    for (Offset k = 0; k < n; k += kLanes<T>) {
      const Vector<T> straight = load(b + (k ^ high));
      Vector<T> crossed;
      GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) crossed[lane] =
          straight[lane ^ (low_plus_one() - 1)];
      store_first(to + k, load(to + k) + load(a + k) * crossed, kLanes<T>);
    }
  });
}

template <class T>
void walsh_sampled(Pattern pattern, const T *left, const T *right, int width, T *out, int threads) {
  const Offset n = pattern.rows;
  Tasks tasks(n);
  run_workers(threads_worth(double(n) * smaller(n, pattern.entries()) * width, threads), [&] {
    const Memory memory(sizeof(T) * n);
    T *const line = memory.as<T>();
    for (Offset x; tasks.take(x);) {
      if (pattern.offsets[x] == pattern.offsets[x + 1])
        continue;
      __builtin_memset(line, 0, sizeof(T) * n);
      for (int c = 0; c < width; ++c)
        add_crossed(line, left + c * n, right + c * n, x, n);
      walsh_hadamard(line, n);
      for (Offset e = pattern.offsets[x]; e < pattern.offsets[x + 1]; ++e)
        out[e] = line[pattern.indices[e]];
    }
  });
}

// Each of `shares` runs of x has its own output, so the thread count does not change the sums.
template <class T>
void walsh_product(Pattern pattern, const T *values, const T *right, int width, Offset shares,
                   T *out, int threads) {
  const Offset n = pattern.rows, run = blocks_of(shares, n);
  const double work = double(n) * smaller(n, pattern.entries()) * width;
  parallel_for(shares, threads_worth(work, threads), [&](Offset share) {
    const Memory memory(sizeof(T) * n);
    T *const line = memory.as<T>(), *const sums = out + share * width * n;
    __builtin_memset(sums, 0, sizeof(T) * width * n);
    for (Offset x = share * run; x < smaller(n, (share + 1) * run); ++x) {
      if (pattern.offsets[x] == pattern.offsets[x + 1])
        continue;
      __builtin_memset(line, 0, sizeof(T) * n);
      for (Offset e = pattern.offsets[x]; e < pattern.offsets[x + 1]; ++e)
        line[pattern.indices[e]] = values[e];
      walsh_hadamard(line, n);
      for (int c = 0; c < width; ++c)
        add_crossed(sums + c * n, line, right + c * n, x, n);
    }
  });
}

} // namespace gnlr::GNLR_ISA
