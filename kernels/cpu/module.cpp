// The Python module gnlr.backend._cpu: checks shapes, releases the interpreter lock, and calls
// the kernels of the chosen instruction set. Arrays are never converted or copied here.
#ifdef GNLR_X86
#include <cpuid.h>
#endif

#include "arguments.hpp"
#include "indexing/narrow.hpp"
#include "indexing/sort_rows.hpp"

using namespace nb::literals;

namespace gnlr {
namespace {

struct InstructionSet {
  std::string name;
  Kernels<float> single;
  Kernels<double> twice;
};

#ifdef GNLR_X86
bool has_f16c() { // of which __builtin_cpu_supports knows only in recent compilers
  unsigned a, b, c, d;
  return __get_cpuid(1, &a, &b, &c, &d) && c & bit_F16C;
}
#endif

// Those that this processor runs, the fastest first.
std::vector<InstructionSet> usable_instruction_sets() {
  std::vector<InstructionSet> sets;
#ifdef GNLR_X86
  const bool has_avx2 =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && has_f16c();
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
    sets.push_back({"avx512", avx512::kernels<float>(), avx512::kernels<double>()});
  if (has_avx2)
    sets.push_back({"avx2", avx2::kernels<float>(), avx2::kernels<double>()});
#endif
  sets.push_back({"portable", portable::kernels<float>(), portable::kernels<double>()});
  return sets;
}

struct Cpu {
  InstructionSet set;
  int threads;

  Cpu(const std::string &name, int threads) : threads(threads) {
    for (const InstructionSet &usable : usable_instruction_sets())
      if (usable.name == name)
        set = usable;
    require(!set.name.empty(), "this processor lacks that instruction set");
  }

  template <class T> const Kernels<T> &kernels() const {
    if constexpr (std::is_same_v<T, float>)
      return set.single;
    else
      return set.twice;
  }

  void group_by(Values<Index> keys, Array<Offset, 1> offsets, std::vector<Items<nb::ro>> from,
                std::vector<Items<>> to) const {
    const std::vector<Payload> payloads = payloads_of(from, to, keys.size());
    const Offset ends[] = {0, Offset(keys.size())};
    CountingSort sort = sort_by({ends, keys.data(), 1}, offsets);
    for (const Payload &payload : payloads)
      sort.move(payload);
  }

  // Rows of two bytes need `runs`, unless they all fit.
  void transpose(Cells cells, Array<Offset, 1> offsets,
                 std::variant<Array<Index, 1>, Array<std::uint16_t, 1>> rows,
                 std::optional<Array<Offset, 1>> runs, std::vector<Items<nb::ro>> from,
                 std::vector<Items<>> to) const {
    const Pattern pattern = pattern_of(cells);
    const std::vector<Payload> payloads = payloads_of(from, to, pattern.entries());
    const Offset spans = rows.index() ? spans_of(pattern.rows) : 1;
    require(runs || spans == 1, "so many rows need runs");
    CountingSort sort = sort_by(pattern, offsets);
    std::visit(
        [&](const auto &own) {
          sort.move_with_rows(checked(own, pattern.entries()),
                              checked(runs, Offset(offsets.size() - 1) * spans + 1), spans,
                              payloads.empty() ? Payload{} : payloads[0]);
        },
        rows);
    for (std::size_t k = 1; k < payloads.size(); ++k)
      sort.move(payloads[k]);
  }

  bool narrow(Cells cells, Offset columns, std::optional<Values<Index>> table,
              Array<std::uint16_t, 1> low, std::optional<Array<Offset, 1>> runs) const {
    const Pattern pattern = wide_pattern_of(cells);
    const Offset spans = spans_of(columns);
    require(runs || spans == 1, "so many columns need runs");
    return gnlr::narrow(pattern, table_of(table), checked(low, pattern.entries()),
                        checked(runs, pattern.rows * spans + 1), spans, threads);
  }

  void sort_rows(Cells cells, Offset columns, std::optional<Values<Index>> table,
                 Values<Offset> sources, Array<Index, 1> indices, std::vector<Items<nb::ro>> from,
                 std::vector<Items<>> to) const {
    const Pattern pattern = wide_pattern_of(cells);
    gnlr::sort_rows(pattern, checked(sources, pattern.rows), table_of(table), columns,
                    checked(indices, pattern.entries()), payloads_of(from, to, pattern.entries()),
                    threads);
  }

  void look_up(Values<Index> table, Values<Index> keys, Array<Index, 1> found) const {
    gnlr::look_up(table_of(table), keys.data(), keys.size(), checked(found, keys.size()), threads);
  }

  template <class T>
  void group_sums(Values<Index> keys, Values<T> values, Array<double, 1> sums) const {
    gnlr::group_sums(keys.data(), checked(values, keys.size()), keys.size(), sums.data(),
                     sums.size());
  }

  void dense_product(Sparse left, Sparse right, Array<float, 2> out) const {
    const SparseRows rows = sparse_rows_of(left);
    const Offset width = out.shape(1);
    gnlr::dense_product(rows, sparse_rows_of(right), width, checked(out, rows.pattern.rows, width),
                        threads);
  }

  void strongest_products(Sparse left, Sparse right, Values<float> scales, Array<Index, 2> columns,
                          Array<float, 2> values) const {
    const SparseRows rows = sparse_rows_of(left);
    const Offset size = rows.pattern.rows, count = columns.shape(1);
    gnlr::strongest_products(rows, sparse_rows_of(right), scales.data(), scales.size(), count,
                             checked(columns, size, count), checked(values, size, count), threads);
  }

  CountingSort sort_by(Pattern keys, const Array<Offset, 1> &offsets) const {
    require(offsets.size() > 0, "offsets is empty");
    return {keys, Offset(offsets.size()) - 1, offsets.data(), threads};
  }

  template <class T>
  void sampled_product(Cells cells, Matrix<T> left, Matrix<T> right, bool biased,
                       std::optional<Values<T>> minus, Array<T, 1> out) const {
    const Pattern pattern = pattern_of(cells);
    const Factor<T> v = factor_of(right, biased);
    kernels<T>().sampled_product(pattern, factor_like(left, pattern.rows, v), v,
                                 checked(minus, pattern.entries()), checked(out, pattern.entries()),
                                 threads);
  }

  template <class T>
  void sparse_product(Cells cells, std::optional<Values<T>> values,
                      std::optional<Values<Offset>> order, Matrix<T> right, bool biased,
                      Array<T, 2> out) const {
    const Pattern pattern = pattern_of(cells);
    const Factor<T> v = factor_of(right, biased);
    require(values || !order, "there are no values to order");
    kernels<T>().sparse_product(
        pattern, {{checked(values, pattern.entries())}, checked(order, pattern.entries())}, v,
        checked(out, pattern.rows, v.width()), threads);
  }

  template <class T>
  void centred_product(Cells cells, AnyValues<T> values, std::optional<Values<T>> weights,
                       Matrix<T> row_biases, Matrix<T> column_biases, double scale, bool squared,
                       bool half_precision, Matrix<T> right, Array<T, 2> out) const {
    const Pattern pattern = pattern_of(cells);
    const Factor<T> v = factor_of(right, false);
    const SparseEntries<T> entries = {values_of<T>(values, pattern.entries()),
                                      nullptr,
                                      checked(weights, pattern.entries()),
                                      checked(row_biases, pattern.rows, 1),
                                      checked(column_biases, v.rows, 1),
                                      T(scale),
                                      squared,
                                      half_precision};
    kernels<T>().sparse_product(pattern, entries, v, checked(out, pattern.rows, v.rank), threads);
  }

  template <class T>
  void solve_rows(Systems<T> systems, std::optional<Matrix<T>> other_variance,
                  std::optional<Matrix<T>> start, int sweeps, Solutions<T> solved) const {
    RowSystems<T> all = systems_of(systems, solved);
    all.other_variance = checked(other_variance, all.other.rows, all.other.width());
    all.start = checked(start, all.pattern.rows, all.other.width()), all.sweeps = sweeps;
    require(!all.start || !all.variance, "a solution that is not negative has no variance");
    kernels<T>().solve_rows(all, threads);
  }

  template <class T> void onto_basis(Matrix<T> basis, Matrix<T> block, Array<T, 2> shares) const {
    const Offset count = basis.shape(0), length = basis.shape(1), width = block.shape(1);
    kernels<T>().onto_basis(basis.data(), int(count), length, checked(block, length, width),
                            int(width), shares.shape(0),
                            checked(shares, shares.shape(0), count * width), threads);
  }

  template <class T>
  void less_basis(Matrix<T> basis, Matrix<T> block, Matrix<T> coefficients, Array<T, 2> out) const {
    const Offset count = basis.shape(0), length = basis.shape(1), width = block.shape(1);
    kernels<T>().less_basis(basis.data(), int(count), length, checked(block, length, width),
                            int(width), checked(coefficients, count, width),
                            checked(out, length, width), threads);
  }

  void condition_rows(Matrix<double> precision, Matrix<double> rows, Array<double, 2> completed,
                      std::optional<Array<double, 2>> variances) const {
    const Offset size = rows.shape(0), width = rows.shape(1);
    set.twice.condition_rows({checked(precision, width, width), rows.data(), size, int(width),
                              checked(completed, size, width), checked(variances, size, width)},
                             threads);
  }

  template <class T>
  void descend_shared(Matrix<T> gram, Matrix<T> targets, Matrix<T> start, int sweeps,
                      Array<T, 2> out) const {
    const Offset rows = start.shape(0), width = start.shape(1);
    kernels<T>().descend_shared(checked(gram, width, width), checked(targets, rows, width),
                                start.data(), rows, int(width), sweeps, checked(out, rows, width),
                                threads);
  }

  template <class T>
  void refine_rows(Systems<T> systems, Matrix<T> start, int steps,
                   std::optional<Matrix<T>> bin_weights, std::optional<Matrix<T>> bin_variances,
                   bool half_precision, int live, Solutions<T> solved) const {
    const RowSystems<T> all = systems_of(systems, solved);
    const Offset rows = all.pattern.rows, width = all.other.width();
    const int bins = bin_weights && bin_variances ? int(bin_variances->shape(0)) : 0;
    require(1 <= live && live <= all.other.rank, "from one to all components must be live");
    require(steps >= 1, "there must be at least one step");
    kernels<T>().refine_rows({all, checked(start, rows, width), steps, bins,
                              checked(bin_weights, rows, bins), checked(bin_variances, bins, width),
                              half_precision, live},
                             threads);
  }

  template <class T>
  void moments(Matrix<T> solution, Values<T> misfit, Matrix<T> variance, Matrix<T> neighbours,
               Matrix<T> weighted_counts, Matrix<Index> bins, std::optional<Matrix<T>> precision,
               int count, Array<double, 1> sums) const {
    const Offset size = solution.shape(0), width = solution.shape(1);
    const RowMoments<T> rows = {solution.data(),
                                checked(misfit, size),
                                checked(variance, size, width),
                                checked(neighbours, size, width),
                                checked(weighted_counts, size, 1),
                                checked(precision, size, 1),
                                checked(bins, size, 1),
                                size,
                                int(width),
                                count};
    require(std::all_of(rows.bins, rows.bins + size, [=](Index b) { return b >= 0 && b < count; }),
            "a row is in no bin");
    kernels<T>().moments(rows, checked(sums, rows.sums()), threads);
  }

  template <class T> bool count_halves(Values<T> values, Array<std::int8_t, 1> halves) const {
    const Offset length = values.size();
    return kernels<T>().count_halves(values.data(), length, checked(halves, length), threads);
  }

  template <class T>
  void inner_products(std::vector<Values<T>> vectors, std::optional<Values<T>> weights,
                      Array<double, 2> out) const {
    require(!vectors.empty(), "there are no vectors");
    const Offset length = vectors[0].size(), count = vectors.size();
    std::vector<const T *> starts;
    for (const Values<T> &vector : vectors)
      starts.push_back(checked(vector, length));
    kernels<T>().inner_products(starts.data(), int(count), checked(weights, length), length,
                                checked(out, count, count), threads);
  }

  template <class T>
  void multiplier_update(Array<T, 1> prediction, Values<T> b, Array<T, 1> multiplier,
                         std::optional<Values<T>> weights, bool smooth, double bound, double rho,
                         double next_rho, Array<double, 1> sums) const {
    const Offset length = b.size();
    kernels<T>().multiplier_update({checked(prediction, length), b.data(),
                                    checked(multiplier, length), checked(weights, length), length,
                                    smooth, T(bound), T(rho), T(next_rho)},
                                   checked(sums, 2), threads);
  }

  template <class T>
  void walsh_sampled(Cells cells, Matrix<T> left, Matrix<T> right, Array<T, 1> out) const {
    const Pattern pattern = walsh_pattern_of(cells);
    const int width = int(right.shape(0));
    kernels<T>().walsh_sampled(pattern, checked(left, width, pattern.rows),
                               checked(right, width, pattern.rows), width,
                               checked(out, pattern.entries()), threads);
  }

  template <class T>
  void walsh_product(Cells cells, Values<T> values, Matrix<T> right, Array<T, 2> shares) const {
    const Pattern pattern = walsh_pattern_of(cells);
    const Offset width = right.shape(0), count = shares.shape(0);
    kernels<T>().walsh_product(pattern, checked(values, pattern.entries()),
                               checked(right, width, pattern.rows), int(width), count,
                               checked(shares, count, width * pattern.rows), threads);
  }

  template <class T>
  void best_columns(Cells cells, Values<Offset> rows, Array<T, 2> scores, Array<Offset, 2> columns,
                    Array<T, 2> best) const {
    const Offset size = scores.shape(0), width = scores.shape(1), count = columns.shape(1);
    require(count >= 1 && count <= width, "the count must be between 1 and the number of columns");
    kernels<T>().best_columns({scores.data(), size, width, pattern_of(cells), checked(rows, size),
                               int(count), checked(columns, size, count),
                               checked(best, size, count)},
                              threads);
  }

  template <class T>
  void byte_product(Array<const std::int8_t, 2> matrix, Values<T> vector, Array<T, 1> out) const {
    const Offset rows = matrix.shape(0), width = matrix.shape(1);
    kernels<T>().byte_product(matrix.data(), rows, int(width), checked(vector, width),
                              checked(out, rows), threads);
  }
};

// Without noconvert, a mismatched output would be a temporary copy, and the result lost.
template <class Method, std::size_t... Argument>
void define(nb::class_<Cpu> &cpu, const char *name, Method method,
            std::index_sequence<Argument...>) {
  cpu.def(name, method, (void(Argument), nb::arg().noconvert())...,
          nb::call_guard<nb::gil_scoped_release>());
}

template <class Result, class... Arguments>
void define(nb::class_<Cpu> &cpu, const char *name, Result (Cpu::*method)(Arguments...) const) {
  define(cpu, name, method, std::index_sequence_for<Arguments...>());
}

template <class T> void define_kernels(nb::class_<Cpu> &cpu) {
  define(cpu, "sampled_product", &Cpu::sampled_product<T>);
  define(cpu, "sparse_product", &Cpu::sparse_product<T>);
  define(cpu, "centred_product", &Cpu::centred_product<T>);
  define(cpu, "solve_rows", &Cpu::solve_rows<T>);
  define(cpu, "descend_shared", &Cpu::descend_shared<T>);
  define(cpu, "onto_basis", &Cpu::onto_basis<T>);
  define(cpu, "less_basis", &Cpu::less_basis<T>);
  define(cpu, "refine_rows", &Cpu::refine_rows<T>);
  define(cpu, "moments", &Cpu::moments<T>);
  define(cpu, "count_halves", &Cpu::count_halves<T>);
  define(cpu, "inner_products", &Cpu::inner_products<T>);
  define(cpu, "multiplier_update", &Cpu::multiplier_update<T>);
  define(cpu, "walsh_sampled", &Cpu::walsh_sampled<T>);
  define(cpu, "walsh_product", &Cpu::walsh_product<T>);
  define(cpu, "best_columns", &Cpu::best_columns<T>);
  define(cpu, "group_sums", &Cpu::group_sums<T>);
  define(cpu, "byte_product", &Cpu::byte_product<T>);
}

} // namespace
} // namespace gnlr

NB_MODULE(_cpu, module) {
  using namespace gnlr;
  nb::set_leak_warnings(false); // a model that outlives the interpreter is no fault of the user's
  heed_signals = [] {
    nb::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0)
      throw nb::python_error();
  };
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const InstructionSet &set : usable_instruction_sets())
      names.push_back(set.name);
    return names;
  });
  module.def(
      "count_bytes",
      [](Values<std::uint8_t> bytes, Array<Offset, 1> counts) {
        count_bytes(bytes.data(), bytes.size(), checked(counts, 256));
      },
      nb::arg().noconvert(), nb::arg().noconvert(), nb::call_guard<nb::gil_scoped_release>());
  nb::class_<Cpu> cpu(module, "Cpu");
  cpu.def(nb::init<const std::string &, int>(), "instruction_set"_a, "threads"_a);
  define(cpu, "group_by", &Cpu::group_by);
  define(cpu, "look_up", &Cpu::look_up);
  define(cpu, "transpose", &Cpu::transpose);
  define(cpu, "sort_rows", &Cpu::sort_rows);
  define(cpu, "narrow", &Cpu::narrow);
  define(cpu, "dense_product", &Cpu::dense_product);
  define(cpu, "strongest_products", &Cpu::strongest_products);
  define(cpu, "condition_rows", &Cpu::condition_rows);
  define_kernels<float>(cpu);
  define_kernels<double>(cpu);
}
