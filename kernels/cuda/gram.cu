// The normal equations of each segment of a batch of rows.
#include "include/tiles.cuh"

// blockIdx.x is the segment. With `whole_only`, it is the span of `length` entries of that
// number, and is left out unless it lies within one row: solve_rows does the rest by itself.
template <class T>
__global__ void gram_segments(const Offset *__restrict__ offsets, Offset first_row, Offset end_row,
                              Offset length, int whole_only, const Index *__restrict__ indices,
                              const T *__restrict__ values, T shift, T scale,
                              const T *__restrict__ weights, const Byte *__restrict__ other,
                              const T *__restrict__ terms, int row_bytes, Index blank, int rank,
                              int width, int stage, T *__restrict__ partial) {
  const Segments segments{offsets, length};
  Segments::Span span = {0, blockIdx.x * length, (blockIdx.x + 1) * length};
  if (whole_only) {
    span.row = last_at_most(first_row, end_row, span.begin, [&](Offset i) { return offsets[i]; });
    if (offsets[span.row + 1] < span.end)
      return;
  } else {
    const Offset segment = segments.first_of(first_row) + blockIdx.x;
    if (segment >= segments.first_of(end_row))
      return;
    span = segments.find(segment, first_row, end_row);
  }

  Tile<T> tile(width + 1);
  const EntryStage<T> entries{
      indices, values, shift, scale, weights, {other, terms, row_bytes, blank}, rank, width, stage};
  entries.add(tile, reinterpret_cast<T *>(shared_memory), span.begin, span.end);
  T *const out = partial + Offset(blockIdx.x) * tile.side * tile.side;
  tile.give([&](int row, int column, T sum) { out[row * tile.side + column] = sum; });
}
