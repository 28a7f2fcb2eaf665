// Entries of U Vᵀ on a pattern. Each thread owns one entry, so indices and results move in whole
// cache lines and uneven rows cannot unbalance the work. A team of eight threads takes its eight
// entries in turn, and reads their rows of U and V a full 32-byte sector at a time.
#include "include/common.cuh"

constexpr int kTeam = 8;

struct Entry {
  Offset index;
  bool exists;
  Index row, column;

  // Threads past the end repeat the last entry, since their team needs them for its shuffles.
  __device__ Entry(const Offset *offsets, const Index *indices, Offset rows, Offset entries)
      : index(smaller(thread_in_grid(), entries - 1)), exists(thread_in_grid() < entries),
        row(Index(last_at_most(0, rows, index, [&](Offset i) { return offsets[i]; }))),
        column(indices[index]) {}
};

// Calls body(u, v, mine) with the offsets into U and V of each entry of the team.
template <class Body> __device__ __forceinline__ void take_turns(Entry own, int width, Body body) {
#pragma unroll 2
  for (int turn = 0; turn < kTeam; ++turn)
    body(Offset(__shfl_sync(kWholeWarp, own.row, turn, kTeam)) * width,
         Offset(__shfl_sync(kWholeWarp, own.column, turn, kTeam)) * width,
         turn == int(threadIdx.x % kTeam));
}

template <class T>
__global__ void sampled_product(const Offset *__restrict__ offsets,
                                const Index *__restrict__ indices, Offset rows, Offset entries,
                                const T *__restrict__ U, const T *__restrict__ V, int rank,
                                int width, const T *__restrict__ minus, T *__restrict__ out) {
  const Entry own(offsets, indices, rows, entries);
  T product = 0;
  take_turns(own, width, [&](Offset u, Offset v, bool mine) {
    T sum = 0;
    for (int k = threadIdx.x % kTeam; k < width; k += kTeam)
      sum += k < rank ? U[u + k] * V[v + k] : U[u + k] + V[v + k];
    sum = sum_over_lanes<kTeam>(sum);
    product = mine ? sum : product;
  });
  if (own.exists)
    out[own.index] = minus ? product - minus[own.index] : product;
}

template <class T>
__global__ void sampled_line(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                             Offset rows, Offset entries, const T *__restrict__ U,
                             const T *__restrict__ V, const T *__restrict__ dU,
                             const T *__restrict__ dV, int rank, int width, T *__restrict__ linear,
                             T *__restrict__ quadratic) {
  const Entry own(offsets, indices, rows, entries);
  take_turns(own, width, [&](Offset u, Offset v, bool mine) {
    T first = 0, second = 0;
    for (int k = threadIdx.x % kTeam; k < width; k += kTeam) {
      const T du = dU[u + k], dv = dV[v + k];
      first += k < rank ? du * V[v + k] + U[u + k] * dv : du + dv;
      second += k < rank ? du * dv : T(0);
    }
    first = sum_over_lanes<kTeam>(first);
    second = sum_over_lanes<kTeam>(second);
    if (mine && own.exists) {
      linear[own.index] = first;
      quadratic[own.index] = second;
    }
  });
}
