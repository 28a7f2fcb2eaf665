// Entries of U Vᵀ on a pattern. A warp takes a segment of one row, whose numbers it keeps in
// registers while it gathers those of V. A rank beyond the layout's is taken a panel at a time.
#include "include/gathered.cuh"

// For a Line, `out` gets dU·V + U·dV with the biases of the steps, and `quadratic` gets dU·dV.
// Otherwise the steps and `quadratic` are null, and `out` gets U·V less any `minus`.
template <class T, bool Halved, int Lanes, int Held, bool Line>
__global__ void __launch_bounds__(128, 4)
    sampled_product(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                    Offset rows, Offset length, const T *__restrict__ U, const T *__restrict__ dU,
                    int rank, int width, const Byte *__restrict__ V, const Byte *__restrict__ dV,
                    const T *__restrict__ terms, int row_bytes, Index blank,
                    const T *__restrict__ minus, T *__restrict__ out, T *__restrict__ quadratic) {
  using L = Layout<T, Halved, Lanes, Held>;
  const Segments segments{offsets, length};
  const Offset segment = warp_in_grid();
  if (segment >= segments.first_of(rows))
    return;
  const Segments::Span span = segments.find(segment, 0, rows);
  const T *const lead = (Line ? dU : U) + span.row * width, bias = rank < width ? lead[rank] : T(0);
  const int count = int(span.end - span.begin);

#pragma unroll 1
  for (int panel = 0; panel * L::kRank < rank; ++panel) {
    const Gathered<T> right = L::own_part({V, terms, row_bytes, blank}, panel);
    const Gathered<T> right_step = L::own_part({Line ? dV : V, terms, row_bytes, blank}, panel);
    T u[Held], base[Held];
#pragma unroll
    for (int p = 0; p < Held; ++p) {
      const int k = panel * L::kRank + L::number(p);
      u[p] = k < rank ? lead[k] : T(0), base[p] = k < rank ? U[span.row * width + k] : T(0);
    }
#pragma unroll 1
    for (int start = 0; start < count; start += kWarp) {
      const Offset entry = span.begin + start + L::own_entry();
      const Index column = entry < span.end ? indices[entry] : blank;
      T own[2] = {};
#pragma unroll 1
      for (int turn = 0, turns = L::turns(count - start); turn < turns; turn += L::kBatch) {
        T sums[L::kBatch * (1 + Line)] = {};
#pragma unroll
        for (int b = 0; b < L::kBatch; ++b) {
          const Index taken = L::in_turn(column, turn + b);
          T v[Held];
          L::gather(right, taken, v);
#pragma unroll
          for (int p = 0; p < Held; ++p)
            sums[b] += u[p] * v[p];
          if constexpr (Line) {
            L::gather(right_step, taken, v);
#pragma unroll
            for (int p = 0; p < Held; ++p)
              sums[b] += base[p] * v[p], sums[L::kBatch + b] += u[p] * v[p];
          }
        }
        L::sum_in_teams(sums);
#pragma unroll
        for (int k = 0; k < L::kBatch * (1 + Line); ++k)
          own[k / L::kBatch] = L::place() == turn + k % L::kBatch ? sums[k] : own[k / L::kBatch];
      }
      if (entry >= span.end)
        continue;
      if (panel == 0)
        out[entry] = own[0] + (bias + right.terms[column].bias) - (minus ? minus[entry] : T(0));
      else
        out[entry] += own[0];
      if constexpr (Line)
        quadratic[entry] = panel ? quadratic[entry] + own[1] : own[1];
    }
  }
}
