// Conjugate-gradient steps for every row. One warp takes all the steps of a short row, in a single
// launch. A long row would keep its warp busy long after the others, so it is cut into segments.
// Each of its passes is then a launch of refine_rows, with a warp for each segment, followed by one
// of step_long_rows, which adds the segments' sums in a fixed order.
//
// A group of lanes takes each cell, and keeps the other factor's row in registers for the whole
// pass. It mostly waits for memory, so it asks for each row a turn early.
#include "include/descent.cuh"

// For each processor. More of them hide more waiting, but leave each thread fewer registers.
template <class T> constexpr int blocks_wanted(bool is_lean, int lanes, int held) {
  if (sizeof(T) > 4 || held > 16)
    return 4;
  if (!is_lean || held > 8)
    return 8;
  return lanes <= 4 ? 12 : 10;
}

// `order` lists the rows, the longest first. The first `long_rows` of them are cut every `length`
// entries, and `firsts` has the number of the first segment of each. Warps take the segments, for
// the pass `first_pass`, and then the first `short_rows` of the other rows.
template <class T, bool Halved, int Lanes, int Held, bool Weighted>
__global__ void __launch_bounds__(64, blocks_wanted<T>(Halved && !Weighted, Lanes, Held))
    refine_rows(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                const T *__restrict__ values, T shift, T inverse_scale,
                const T *__restrict__ weights, const Byte *__restrict__ other,
                const T *__restrict__ terms, Index blank, Offset length, Offset segments,
                Offset short_rows, const Offset *__restrict__ order,
                const Offset *__restrict__ firsts, Offset long_rows, T *of_long_rows,
                T *of_segments, const T *__restrict__ ridge, Offset ridge_row_stride,
                int ridge_column_stride, const T *__restrict__ rhs,
                const T *__restrict__ bin_weights, const T *__restrict__ bin_variances, int bins,
                int rank, int width, const T *__restrict__ start, int steps, T mean_share,
                T *__restrict__ solution, T *__restrict__ misfit, T *__restrict__ variance,
                T *__restrict__ neighbours, int first_pass) {
  using L = Layout<T, Halved, Lanes, Held>;
  // The last pass keeps no sums, so half as many lanes can hold a row, and shuffle less.
  constexpr int kDensity = Lanes >= 8 && !Share<L>::kInPlace ? 2 : 1;
  using Denser = Layout<T, Halved, Lanes / kDensity, Held * kDensity>;
  const int lane = threadIdx.x % kWarp;
  const Offset task = warp_in_grid();
  if (task >= segments + short_rows)
    return;

  const bool is_segment = task < segments;
  const Offset place = is_segment
                           ? last_at_most(0, long_rows, task, [&](Offset i) { return firsts[i]; })
                           : long_rows + task - segments;
  const Index row = Index(order[place]);
  const Offset begin = offsets[row] + (is_segment ? (task - firsts[place]) * length : 0);
  const RowTerms<T> all{ridge,
                        ridge_row_stride,
                        ridge_column_stride,
                        rhs,
                        bin_weights,
                        bin_variances,
                        bins,
                        rank,
                        width,
                        solution,
                        variance,
                        neighbours};
  const Entries<T> entries{indices + begin,
                           advanced(values, begin),
                           advanced(weights, begin),
                           int(smaller(offsets[row + 1] - begin, length)),
                           shift,
                           inverse_scale,
                           {other, terms, L::kBytes, blank},
                           all.bias()};
  const Workspace<T> own(reinterpret_cast<T *>(shared_memory), warp_in_block(), L::kRank + 1);

  const T *const operand = first_pass == 0 ? start + Offset(row) * width
                                           : Workspace<T>(of_long_rows, place, width).operand;
#pragma unroll 1
  for (int k = lane; k <= L::kRank; k += kWarp) {
    own.operand[k] = k < width ? operand[k] : T(0);
    if (k < width && !is_segment)
      solution[Offset(row) * width + k] = own.operand[k];
  }
#pragma unroll 1
  for (int pass = first_pass; pass <= steps; ++pass) {
    __syncwarp(); // the operand is ready
    if (pass == 0)
      pass_over<kResiduals, Weighted, L>(entries, own);
    else if (pass < steps)
      pass_over<kProduct, Weighted, L>(entries, own);
    else
      pass_over<kCurvature, Weighted, Denser>(entries, own);
    __syncwarp(); // the sums are ready
    if (is_segment) {
      keep_sums(own, Workspace<T>(of_segments, warp_in_grid(), width), width, pass, steps);
      return;
    }
    Descent<T> descent{all.of(row), own};
    descent.follow(pass, steps, own.scalars->energy, own.scalars->weighted_counts, mean_share);
  }
  if (lane == 0)
    misfit[row] = own.scalars->misfit;
}

// With a warp for each long row, after refine_rows has made the pass `pass` over its segments.
template <class T>
__global__ void
step_long_rows(const Offset *__restrict__ order, const Offset *__restrict__ firsts,
               Offset long_rows, T *of_long_rows, T *of_segments, const T *__restrict__ ridge,
               Offset ridge_row_stride, int ridge_column_stride, const T *__restrict__ rhs,
               const T *__restrict__ bin_weights, const T *__restrict__ bin_variances, int bins,
               int rank, int width, const T *__restrict__ start, int steps, T mean_share,
               T *__restrict__ solution, T *__restrict__ misfit, T *__restrict__ variance,
               T *__restrict__ neighbours, int pass) {
  const Offset place = warp_in_grid();
  if (place >= long_rows)
    return;
  const Offset row = order[place];
  const RowTerms<T> all{ridge,
                        ridge_row_stride,
                        ridge_column_stride,
                        rhs,
                        bin_weights,
                        bin_variances,
                        bins,
                        rank,
                        width,
                        solution,
                        variance,
                        neighbours};
  const Workspace<T> own(of_long_rows, place, width);
  Descent<T> descent{all.of(row), own};

  const Offset first = firsts[place], end = firsts[place + 1];
  const auto pooled = [&](auto number_of) {
    T sum = 0;
#pragma unroll 4
    for (Offset segment = first; segment < end; ++segment)
      sum += number_of(Workspace<T>(of_segments, segment, width));
    return sum;
  };
  using Sums = const Workspace<T> &;
  descent.each_number([&](int k) {
    if (has_products(pass, steps))
      own.weighted[k] = pooled([&](Sums sums) { return sums.weighted[k]; });
    if (pass == 0) {
      own.squares[k] = pooled([&](Sums sums) { return sums.squares[k]; });
      own.neighbours[k] = pooled([&](Sums sums) { return sums.neighbours[k]; });
      own.operand[k] = descent.row.solution[k] = start[row * width + k];
    }
  });
  const T energy = pooled([](Sums sums) { return sums.scalars->energy; });
  const T weighted_counts = pooled([](Sums sums) { return sums.scalars->weighted_counts; });
  descent.follow(pass, steps, energy, weighted_counts, mean_share);
  if (threadIdx.x % kWarp == 0)
    misfit[row] = descent.misfit;
}
