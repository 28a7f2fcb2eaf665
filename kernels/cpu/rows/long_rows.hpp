// The normal equations of long rows, summed band by band if the other factor is large.
#pragma once

#include "bands.hpp"
#include "rows/gram.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class LongRows {
  using V = Vector<T>;
  // In each band, a long row reads this many times the size of its block.
  static constexpr int kReuse = 2;

  struct Row {
    Offset row, next; // the entry
    RowSums<T> sums;
  };

public:
  LongRows(const RowSystems<T> &systems, const Packed<T> &other, int threads)
      : pattern_(systems.pattern),
        block_size_(GramBlock<T>(systems.other.rank, other.vectors).block_size()),
        bands_(systems.other.rows, other.stride * kVectorBytes),
        slots_(sizeof(Offset) * pattern_.rows),
        count_(assign_slots(other.stride, systems.other.rows)), rows_(sizeof(Row) * count_),
        blocks_(sizeof(V) * block_size_ * count_) {
    if (count_ == 0)
      return;
    for (Offset row = 0; row < pattern_.rows; ++row)
      if (has(row))
        rows_.as<Row>()[slot(row)] = {row, pattern_.offsets[row], {}};
    for (Offset band = 0; band < bands_.count(); ++band) {
      Tasks tasks(count_);
      run_workers(threads, [&] {
        GramBuilder<T> builder(systems, other);
        for (Offset slot; tasks.take(slot);)
          advance(builder, slot, band);
      });
    }
  }

  bool has(Offset row) const { return count_ > 0 && slot(row) >= 0; }

  RowSums<T> copy(Offset row, V *to) const {
    __builtin_memcpy(to, block(slot(row)), sizeof(V) * block_size_);
    return rows_.as<Row>()[slot(row)].sums;
  }

private:
  Offset slot(Offset row) const { return slots_.as<Offset>()[row]; }
  V *block(Offset slot) const { return blocks_.as<V>() + slot * block_size_; }

  // Their blocks get no more memory than the packed factor has, and the longest rows come first.
  Offset assign_slots(int stride, Offset other_rows) {
    if (bands_.count() == 1)
      return 0;
    for (Offset shortest = bands_.count() * kReuse * block_size_ / stride;; shortest *= 2) {
      Offset count = 0;
      for (Offset row = 0; row < pattern_.rows; ++row) {
        const bool is_long = pattern_.offsets[row + 1] - pattern_.offsets[row] >= shortest;
        slots_.as<Offset>()[row] = is_long ? count++ : -1;
      }
      if (count * block_size_ <= other_rows * stride)
        return count;
    }
  }

  void advance(GramBuilder<T> &builder, Offset slot, Offset band) const {
    Row &row = rows_.as<Row>()[slot];
    const Offset stop = bands_.stop(band, pattern_, row.row, row.next);
    row.sums += builder.add({row.row, row.next, stop, stop}, block(slot), band == 0);
    row.next = stop;
  }

  const Pattern pattern_;
  const Offset block_size_;
  const Bands bands_;
  Memory slots_;
  const Offset count_;
  Memory rows_, blocks_;
};

} // namespace gnlr::GNLR_ISA
