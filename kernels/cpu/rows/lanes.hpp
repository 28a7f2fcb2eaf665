// Between row-major matrices and vectors that have one row in each lane.
#pragma once

#include "simd.hpp"

namespace gnlr::GNLR_ISA {

// Up to kLanes rows. Spare lanes repeat the last, so that they can be solved whenever it can.
template <class T> struct LaneRows {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

  Offset first;
  int count, width;

  int source(int lane) const { return smaller(lane, count - 1); }

  // Writes up to W − 1 vectors past the width.
  void read(Broadcast<T> from, V *to) const {
    if (from.row_stride == 0) {
      for (int k = 0; k < width; ++k)
        to[k] = V{} + from.at(0, k);
    } else if (from.column_stride == 0) {
      for (int lane = 0; lane < W; ++lane)
        to[0][lane] = from.at(first + source(lane), 0);
      for (int k = 1; k < width; ++k)
        to[k] = to[0];
    } else {
      for (int k = 0; k < width; k += W) {
        for (int lane = 0; lane < W; ++lane)
          to[k + lane] = load_first(from.data + (first + source(lane)) * width + k, width - k);
        transpose<T>(to + k);
      }
    }
  }

  void write(const V *from, T *to) const {
    for (int k = 0; k < width; k += W) {
      V square[W];
      GNLR_UNROLL for (int i = 0; i < W; ++i) { square[i] = from[k + i]; }
      transpose<T>(square);
      for (int lane = 0; lane < count; ++lane)
        store_first(to + (first + lane) * width + k, square[lane], width - k);
    }
  }
};

} // namespace gnlr::GNLR_ISA
