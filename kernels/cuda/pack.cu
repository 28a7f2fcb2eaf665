// Copies into the forms that kernels read: factors for gathering, and cells from the host's bytes.
#include "include/gathered.cuh"

// To the nearest bfloat16, but never up to infinity.
__device__ __forceinline__ unsigned upper_half(float number) {
  constexpr unsigned kExponent = 0x7f800000u;
  const unsigned bits = __float_as_uint(number), nearest = bits + 0x8000u;
  const bool is_beyond = (bits & kExponent) == kExponent || (nearest & kExponent) == kExponent;
  return (is_beyond ? bits : nearest) >> 16;
}

// Makes a `Gathered`, with a thread for each two of the `padded` numbers of a row. `weights` may
// be null.
template <class T>
__global__ void pack_factor(const T *__restrict__ factor, const T *__restrict__ weights,
                            Offset rows, int rank, int width, int padded, int halved,
                            Byte *__restrict__ out, T *__restrict__ terms) {
  const Offset pair = thread_in_grid(), row = pair / (padded / 2);
  if (row > rows)
    return;
  const int k = 2 * int(pair - row * (padded / 2));
  const T root = row == rows ? T(0) : weights ? sqrt(weights[row]) : T(1);
  const auto number = [&](int k, int end) {
    return row < rows && k < end ? factor[row * width + k] : T(0);
  };
  const T first = root * number(k, rank), second = root * number(k + 1, rank);
  if (halved)
    reinterpret_cast<unsigned *>(out)[pair] = upper_half(float(first)) | upper_half(float(second))
                                                                             << 16;
  else
    reinterpret_cast<T *>(out)[2 * pair] = first, reinterpret_cast<T *>(out)[2 * pair + 1] = second;
  if (k == 0)
    terms[2 * row] = number(rank, width), terms[2 * row + 1] = root;
}

// These two undo gnlr/backend/cpu/compact.py, with a thread for each entry.
template <class T>
__global__ void widen_values(const Byte *__restrict__ codes, T step, Offset length,
                             T *__restrict__ values) {
  if (const Offset e = thread_in_grid(); e < length)
    values[e] = step * codes[e];
}

template <class T>
__global__ void widen_columns(const short *__restrict__ low, const Offset *__restrict__ runs,
                              Offset run_count, int spans, Offset length,
                              Index *__restrict__ columns) {
  if (const Offset e = thread_in_grid(); e < length) {
    const Offset run = runs ? last_at_most(0, run_count, e, [&](Offset i) { return runs[i]; }) : 0;
    columns[e] = Index(run % spans) << 16 | (unsigned short)(low[e]);
  }
}
