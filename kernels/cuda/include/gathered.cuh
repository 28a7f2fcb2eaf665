// How a warp gathers rows of a factor, which pack_factor has copied into whole, aligned words.
//
// A team of Lanes lanes takes one entry, so a warp takes several at once. Each lane reads its Held
// numbers of the row 16 bytes at a time, and keeps them in registers for all that a pass does.
// gnlr/backend/cuda/layout.py chooses both constants.
#ifndef GNLR_GATHERED_CUH
#define GNLR_GATHERED_CUH

#include "common.cuh"

// All that an entry takes from the other factor besides its row, which has the root in it already.
template <class T> struct alignas(2 * sizeof(T)) ColumnTerms {
  T bias, root; // of the column's weight
};

// After the factor's own rows comes one of zeros, number `blank`, which spare lanes gather.
template <class T> struct Gathered {
  const Byte *rows;
  const ColumnTerms<T> *terms;
  unsigned row_bytes;
  Index blank;

  __device__ Gathered(const Byte *rows, const T *terms, int row_bytes, Index blank)
      : rows(rows), terms(reinterpret_cast<const ColumnTerms<T> *>(terms)), row_bytes(row_bytes),
        blank(blank) {}

  __device__ const Byte *row(Index column) const {
#ifdef __CUDA_ARCH__ // one instruction, where the compiler would take four
    const Byte *at;
    asm("mad.wide.u32 %0, %1, %2, %3;" : "=l"(at) : "r"(column), "r"(row_bytes), "l"(rows));
    __builtin_assume(__isGlobal(at));
    return at;
#else
    return rows + Offset(column) * row_bytes;
#endif
  }
};

template <class T, bool Halved> struct alignas(16) Word {
  T at[16 / sizeof(T)];
};

template <class T> struct alignas(16) Word<T, true> {
  unsigned at[4]; // each a pair
};

// If it is Halved, the numbers are bfloat16: the upper halves of floats, with their whole range.
template <class T_, bool Halved, int Lanes, int Held> struct Layout {
  using T = T_;
  static constexpr int kLanes = Lanes, kHeld = Held, kRank = Lanes * Held, kTeams = kWarp / Lanes;
  static constexpr int kInWord = Halved ? 8 : 16 / sizeof(T);
  static constexpr int kBytes = kRank * 16 / kInWord;
  // Entries that a team has in flight.
  static constexpr int kBatch = Lanes > 1 && Held * sizeof(T) <= 32 ? 2 : 1;

  static __device__ int place() { return threadIdx.x % Lanes; } // in its team

  // Of 32 entries, each lane looks after the one that its team takes in the turn place().
  static __device__ int own_entry() { return place() * kTeams + threadIdx.x % kWarp / Lanes; }

  // The turns that it takes to get through so many entries, or through 32 of them.
  static __device__ int turns(int entries) {
    return (unsigned(smaller(entries, kWarp)) + kTeams - 1) / kTeams;
  }

  // Which number of a row a lane holds in its register p.
  static __device__ int number(int p) {
    return (p / kInWord * Lanes + place()) * kInWord + p % kInWord;
  }

  // What a lane gives to `gather`, for the numbers from panel · kRank on.
  static __device__ Gathered<T> own_part(Gathered<T> whole, int panel = 0) {
    whole.rows += panel * kBytes + 16 * place();
    return whole;
  }

  template <class Number> static __device__ Number in_turn(Number own, int turn) {
    if constexpr (Lanes > 1)
      return __shfl_sync(kWholeWarp, own, turn, Lanes);
    else
      return own;
  }

  // A lane's numbers of a row, as they lie in memory.
  struct Words {
    Word<T, Halved> at[Held / kInWord];
  };

  static __device__ __forceinline__ Words load(const Gathered<T> &part, Index column) {
    const auto *const row = reinterpret_cast<const Word<T, Halved> *>(part.row(column));
    Words words;
#pragma unroll
    for (int w = 0; w < Held / kInWord; ++w)
      words.at[w] = row[w * Lanes];
    return words;
  }

  static __device__ __forceinline__ void unpack(const Words &words, T (&f)[Held]) {
#pragma unroll
    for (int p = 0; p < Held; ++p) {
      const auto &word = words.at[p / kInWord];
      if constexpr (Halved) {
        const unsigned pair = word.at[p % kInWord / 2];
        f[p] = __uint_as_float(p % 2 ? pair & 0xffff0000u : pair << 16);
      } else {
        f[p] = word.at[p % kInWord];
      }
    }
  }

  static __device__ __forceinline__ void gather(const Gathered<T> &part, Index column,
                                                T (&f)[Held]) {
    unpack(load(part, column), f);
  }

  // ptxas keeps shuffles in their written order, so several sums are interleaved here.
  template <int Count> static __device__ __forceinline__ void sum_in_teams(T (&sums)[Count]) {
#pragma unroll
    for (int distance = Lanes / 2; distance > 0; distance /= 2)
#pragma unroll
      for (int k = 0; k < Count; ++k)
        sums[k] += __shfl_xor_sync(kWholeWarp, sums[k], distance);
  }

  // Adds up what the teams hold, and calls take(number, sum) in one lane for each number. While it
  // can, a lane hands half of its numbers to another, and so has fewer to add the next time.
  template <int Distance = kWarp / 2, int Count = Held, class Take>
  static __device__ __forceinline__ void sum_over_teams(T (&held)[Held], Take take, int first = 0,
                                                        bool is_owner = true) {
    if constexpr (Distance < Lanes) {
#pragma unroll
      for (int p = 0; p < Count; ++p)
        if (is_owner)
          take(number(first + p), held[p]);
    } else {
      constexpr int kKept = Count % 2 ? Count : Count / 2, kUpper = Count - kKept;
      const bool is_upper = threadIdx.x & Distance;
#pragma unroll
      for (int p = 0; p < kKept; ++p) {
        const T low = held[p], high = held[p + kUpper];
        held[p] =
            (is_upper ? high : low) + __shfl_xor_sync(kWholeWarp, is_upper ? low : high, Distance);
      }
      sum_over_teams<Distance / 2, kKept>(held, take, first + is_upper * kUpper,
                                          is_owner && (kUpper || !is_upper));
    }
  }
};

// The shuffle tells ptxas that a warp's lanes agree, so it leaves out its code for divergence.
__device__ __forceinline__ int warp_in_block() {
  return __shfl_sync(kWholeWarp, int(threadIdx.x / kWarp), 0);
}

__device__ __forceinline__ Offset warp_in_grid() {
  return Offset(blockIdx.x) * (blockDim.x / kWarp) + warp_in_block();
}

#endif
