// The vector type of the instruction set being compiled, and the few operations that the
// compiler's own vector arithmetic lacks.
#pragma once

#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "kernels.hpp"

#define GNLR_INLINE inline __attribute__((always_inline))
#define GNLR_UNROLL _Pragma("GCC unroll 20")

namespace gnlr::GNLR_ISA {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

constexpr int kCacheLine = 64;

template <class T> struct VectorOf {
  typedef T Aligned __attribute__((vector_size(kVectorBytes), may_alias));
};
template <class T> using Vector = typename VectorOf<T>::Aligned;
template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);

template <class N> constexpr N smaller(N a, N b) { return a < b ? a : b; }
template <class N> constexpr N larger(N a, N b) { return a < b ? b : a; }
template <class N> constexpr N blocks_of(N size, N total) { return (total + size - 1) / size; }

GNLR_INLINE void prefetch_to_second_level(const void *line) { __builtin_prefetch(line, 0, 2); }

// Hides where a pointer came from. Otherwise GCC gives each of p[0], p[1], ... an offset
// register of its own, and runs out of them.
template <class T> GNLR_INLINE T *opaque(T *pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

// Otherwise GCC loads a vector again for each instruction that uses it.
template <class V> GNLR_INLINE V in_register(V vector) {
#ifdef __x86_64__
  asm("" : "+v"(vector));
#endif
  return vector;
}

template <class T> GNLR_INLINE Vector<T> load(const T *from) {
  Vector<T> vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T> GNLR_INLINE void store(T *to, Vector<T> vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}

template <class T> GNLR_INLINE Vector<T> lane_numbers() {
  Vector<T> numbers;
  GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) { numbers[lane] = T(lane); }
  return numbers;
}

template <class T> constexpr unsigned first_lanes(int count) {
  return (1u << smaller(count, kLanes<T>)) - 1;
}

// Reads `count` numbers, and fills the other lanes with zero.
template <class T> GNLR_INLINE Vector<T> load_first(const T *from, int count) {
#ifdef __AVX512F__
  if constexpr (std::is_same_v<T, float>)
    return _mm512_maskz_loadu_ps(first_lanes<T>(count), from);
  else
    return _mm512_maskz_loadu_pd(first_lanes<T>(count), from);
#else
  if (count >= kLanes<T>)
    return load(from);
#ifdef __AVX2__
  const __m256i words = _mm256_set1_epi32(count * int(sizeof(T) / 4));
  const __m256i mask = _mm256_cmpgt_epi32(words, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  return Vector<T>(_mm256_maskload_ps(reinterpret_cast<const float *>(from), mask));
#else
  Vector<T> vector = {};
  for (int lane = 0; lane < count; ++lane)
    vector[lane] = from[lane];
  return vector;
#endif
#endif
}

template <class T> GNLR_INLINE void store_first(T *to, Vector<T> vector, int count) {
#ifdef __AVX512F__
  if constexpr (std::is_same_v<T, float>)
    _mm512_mask_storeu_ps(to, first_lanes<T>(count), vector);
  else
    _mm512_mask_storeu_pd(to, first_lanes<T>(count), vector);
#else
  if (count >= kLanes<T>)
    store(to, vector);
  else
    for (int lane = 0; lane < count; ++lane)
      to[lane] = vector[lane];
#endif
}

template <class T> GNLR_INLINE Vector<T> load_bytes(const std::int8_t *from, int count) {
  if (count < kLanes<T>) {
    Vector<T> vector;
    GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) {
      vector[lane] = from[smaller(lane, count - 1)];
    }
    return vector;
  }
#ifdef __AVX2__
  if constexpr (std::is_same_v<T, float>) { // GCC would widen them one by one
    const auto *bytes = reinterpret_cast<const __m128i *>(from);
#ifdef __AVX512F__
    typedef int Words __attribute__((vector_size(kVectorBytes)));
    const Words words = Words(_mm512_maskz_cvtepi8_epi32(0xffff, _mm_loadu_si128(bytes)));
    return __builtin_convertvector(words, Vector<T>);
#else
    return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64(bytes)));
#endif
  }
#endif
  Vector<T> vector;
  GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) { vector[lane] = from[lane]; }
  return vector;
}

// from[places[lane]] in the first `count` lanes. The others repeat the last of those.
template <class T> GNLR_INLINE Vector<T> gather(const T *from, const Index *places, int count) {
  Vector<T> vector;
  if (count >= kLanes<T>)
    GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) { vector[lane] = from[places[lane]]; }
  else
    GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) {
      vector[lane] = from[places[smaller(lane, count - 1)]];
    }
  return vector;
}

template <class T> GNLR_INLINE Vector<T> square_root(Vector<T> vector) {
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    if constexpr (std::is_same_v<T, float>)
      vector[lane] = __builtin_sqrtf(vector[lane]);
    else
      vector[lane] = __builtin_sqrt(vector[lane]);
  }
  return vector;
}

template <class T, int... Source> GNLR_INLINE Vector<T> shuffle(Vector<T> a, Vector<T> b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Source...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Source...});
#endif
}

// Cuts both vectors into runs of Run lanes, and alternates the even (or the odd) runs of each.
template <class T, int Run, bool Odd, int... Lane>
GNLR_INLINE Vector<T> alternate(Vector<T> a, Vector<T> b, std::integer_sequence<int, Lane...>) {
  return shuffle<T, ((Lane & ~Run) + (Odd ? Run : 0) + (Lane & Run ? kLanes<T> : 0))...>(a, b);
}

template <class T, int Run, bool Odd> GNLR_INLINE Vector<T> alternate(Vector<T> a, Vector<T> b) {
  return alternate<T, Run, Odd>(a, b, std::make_integer_sequence<int, kLanes<T>>());
}

template <class T, int Run = 1> GNLR_INLINE T sum_lanes(Vector<T> vector) {
  if constexpr (Run < kLanes<T>)
    return sum_lanes<T, 2 * Run>(alternate<T, Run, false>(vector, vector) +
                                 alternate<T, Run, true>(vector, vector));
  else
    return vector[0];
}

// Transposes a square of kLanes vectors in registers.
template <class T, int Run = 1> GNLR_INLINE void transpose(Vector<T> *square) {
  if constexpr (Run < kLanes<T>) {
    GNLR_UNROLL for (int i = 0; i < kLanes<T>; ++i) {
      if (i & Run)
        continue;
      const Vector<T> a = square[i], b = square[i + Run];
      square[i] = alternate<T, Run, false>(a, b);
      square[i + Run] = alternate<T, Run, true>(a, b);
    }
    transpose<T, 2 * Run>(square);
  }
}

// The even (or the odd) lanes of a and then of b, within each 16 bytes: one cheap instruction.
template <class T, bool Odd, int... Lane>
GNLR_INLINE Vector<T> unzip(Vector<T> a, Vector<T> b, std::integer_sequence<int, Lane...>) {
  constexpr int N = 16 / sizeof(T);
  return shuffle<T, (Lane / N * N + 2 * Lane % N + Odd + (2 * Lane & N ? kLanes<T> : 0))...>(a, b);
}

// The first and the second numbers of the pairs at these places.
template <class T>
GNLR_INLINE void gather_pairs(const T *pairs, const Index *places, Vector<T> &firsts,
                              Vector<T> &seconds) {
  if constexpr (std::is_same_v<T, float>) {
    constexpr std::make_integer_sequence<int, kLanes<T>> kAll;
    Vector<double> halves[2] = {}; // in the order that unzip undoes
    GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) {
      double pair;
      __builtin_memcpy(&pair, pairs + 2 * Offset(places[lane]), sizeof pair);
      halves[lane / 2 % 2][lane / 4 * 2 + lane % 2] = pair;
    }
    firsts = unzip<T, false>(Vector<T>(halves[0]), Vector<T>(halves[1]), kAll);
    seconds = unzip<T, true>(Vector<T>(halves[0]), Vector<T>(halves[1]), kAll);
  } else {
    GNLR_UNROLL for (int lane = 0; lane < kLanes<T>; ++lane) {
      firsts[lane] = pairs[2 * Offset(places[lane])],
      seconds[lane] = pairs[2 * Offset(places[lane]) + 1];
    }
  }
}

// Lane i of the result is the sum of the lanes of square[i]. Overwrites the square.
template <class T, int Run = 1> GNLR_INLINE Vector<T> sum_each(Vector<T> *square) {
  if constexpr (Run < kLanes<T>) {
    constexpr std::make_integer_sequence<int, kLanes<T>> kAll;
    GNLR_UNROLL for (int i = 0; i < kLanes<T>; i += 2 * Run) {
      const Vector<T> a = square[i], b = square[i + Run];
      if constexpr (Run * sizeof(T) < 16)
        square[i] = unzip<T, false>(a, b, kAll) + unzip<T, true>(a, b, kAll);
      else
        square[i] = alternate<T, Run, false>(a, b) + alternate<T, Run, true>(a, b);
    }
    return sum_each<T, 2 * Run>(square);
  } else {
    return square[0];
  }
}

// Calls body with the smallest multiple of Step that is at least `size`, as a compile-time
// constant, so that loops of that length unroll into registers. Stops at Most.
template <int Most, int Step = 1, int Size = Step, class Body>
GNLR_INLINE void with_constant(int size, Body body) {
  if constexpr (Size < Most) {
    if (size > Size)
      return with_constant<Most, Step, Size + Step>(size, body);
  }
  body(std::integral_constant<int, Size>());
}

template <class Body> GNLR_INLINE void with_flag(bool flag, Body body) {
  flag ? body(std::true_type()) : body(std::false_type());
}

} // namespace gnlr::GNLR_ISA
