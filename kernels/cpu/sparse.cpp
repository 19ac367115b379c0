// Passes over CSR data. The m numbers of a row of V lie together, and are held in registers.
#include <atomic>

#include "row_step.h"

namespace nmr {
namespace {

constexpr int kMostRegisters = 8;     // for the sums of one tile of a row
constexpr Size kTaskWork = 1 << 17;   // entries × vectors
constexpr Size kSegment = 1 << 11;    // entries summed in one chain, which bounds the rounding
constexpr Size kRowCost = 4;          // a row's fixed work, in entries
constexpr Size kLookAhead = 16;       // entries between a prefetch and its use

// A row of m numbers is covered by `tiles` tiles of N vectors of W lanes.
template <class T, int W, int N>
struct Tiling {
  static constexpr int kWidth = W, kCount = N, kTile = W * N;
  Size tiles;
};

// Calls body(tiling) with the narrowest vectors that hold m numbers, or the widest there are.
// With `may_pad` false they are never wider than m.
template <class T, int W = kLanes<T>, class Body>
void with_tiling(Size m, bool may_pad, Body&& body) {
  if constexpr (W > 1) {
    if (may_pad ? m <= W / 2 : m < W) return with_tiling<T, W / 2>(m, may_pad, body);
  }
  const Size vectors = ceil_div(m, W), tiles = ceil_div(vectors, kMostRegisters);
  constexpr int kMost = W == kLanes<T> ? kMostRegisters : W == 1 ? 1 : 2;
  with_constant<kMost>(ceil_div(vectors, tiles), [&](auto count) {
    // Only a row too long for one tile has more, and the constant spares the others a loop.
    body(Tiling<T, W, count()>{count > kMostRegisters / 2 ? tiles : 1});
  });
}

// sums += Σ value·table[index] over entries [first, last). The last vector of a row of the table
// starts at `tail`: where rows are not padded, it overlaps the one before.
template <int W, int N, bool Prefetch, class T>
NMR_INLINE void gather(const Csr<T>& x, Size first, Size last, const T* table, Size stride,
                       Size tail, Vec<T, W> (&sums)[N]) {
  const Index* indices = x.indices;
  const T* values = x.values;
  const Index* ahead = indices + (last + kLookAhead <= x.starts[x.rows] ? kLookAhead : 0);
  auto add = [&](Size entry, Vec<T, W>(&to)[N]) __attribute__((always_inline)) {
    // The first line is enough: the hardware fetches its neighbours.
    if constexpr (Prefetch && W * N * sizeof(T) >= kCacheLine / 2) {
      __builtin_prefetch(table + ahead[entry] * stride);
    }
    const T* row = table + indices[entry] * stride;
    const T value = values[entry];
    NMR_UNROLL
    for (int k = 0; k < N; ++k) to[k] += value * load<W>(row + (k + 1 < N ? k * W : tail));
  };
  Size entry = first;
  if constexpr (N <= 3) {
    // Too few sums to hide the latency of an addition, so keep a second set.
    Vec<T, W> odd[N] = {};
    for (; entry + 2 <= last; entry += 2) add(entry, sums), add(entry + 1, odd);
    NMR_UNROLL
    for (int k = 0; k < N; ++k) sums[k] += odd[k];
  }
  for (; entry < last; ++entry) add(entry, sums);
}

// The first row of a task, when the rows are cut into `tasks` groups of equal work.
template <class T>
Size first_row(const Csr<T>& x, Size task, Size tasks) {
  const double share = double(x.starts[x.rows] + kRowCost * x.rows) * task / tasks;
  Size low = 0, high = x.rows;
  while (low < high && task < tasks) {
    const Size middle = (low + high) / 2;
    if (x.starts[middle] + kRowCost * middle < share) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return high;
}

template <class T>
Size task_count(const Csr<T>& x, Size m) {
  return std::min(ceil_div((x.starts[x.rows] + kRowCost * x.rows) * (m + 4), kTaskWork), x.rows);
}

// One task of scatter_pass. `v` and `table` have padded rows; the intercept's is the last.
template <class T, int W, int N>
void scatter_rows(const Csr<T> x, const Pass<T> pass, Tiling<T, W, N> tiling, Size first, Size last,
                  const T* v, T* __restrict table, T* __restrict z, T* spare) {
  const Size tiles = N > kMostRegisters / 2 ? tiling.tiles : 1;
  const Size m = pass.m, stride = tiles * W * N, intercept = x.columns * stride;
  for (Size row = first; row < last; ++row) {
    if (weight_of(pass.curvature, row) == 0) continue;
    const Size begin = x.starts[row], end = x.starts[row + 1];
    if (pass.slopes) {
      const Size available = std::min(stride, (x.rows - row) * m);
      if (available == stride) {
        for (Size c = 0; c < stride; c += W) store(z + c, load<W>(pass.slopes + row * m + c));
      } else {
        std::fill(std::copy_n(pass.slopes + row * m, m, z), z + stride, T(0));
      }
    } else {
      for (Size tile = 0; tile < stride; tile += W * N) {
        Vec<T, W> sums[N];
        NMR_UNROLL
        for (int k = 0; k < N; ++k) sums[k] = load<W>(v + intercept + tile + k * W);
        gather<W, N, false>(x, begin, end, v + tile, stride, (N - 1) * W, sums);
        NMR_UNROLL
        for (int k = 0; k < N; ++k) store(z + tile + k * W, sums[k]);
      }
      if (pass.logits) {
        // The padding lands on rows that this task has yet to write, if there are enough.
        if (row * m + stride <= last * m) {
          for (Size c = 0; c < stride; c += W) store(pass.logits + row * m + c, load<W>(z + c));
        } else {
          std::copy_n(z, m, pass.logits + row * m);
        }
        continue;
      }
      curve_padded<W>(pass.curvature, row, x.rows, m, tiles * N, z, spare);
    }
    for (Size tile = 0; tile < stride; tile += W * N) {
      Vec<T, W> u[N];
      NMR_UNROLL
      for (int k = 0; k < N; ++k) u[k] = load<W>(z + tile + k * W);
      auto add = [&](T* to, T value) __attribute__((always_inline)) {
        NMR_UNROLL
        for (int k = 0; k < N; ++k) store(to + k * W, load<W>(to + k * W) + value * u[k]);
      };
      // Where loads may not pass a store whose address is unknown, as under the Spectre
      // mitigations, reading the indices a batch at a time keeps the entries from queueing.
      Size entry = begin;
      auto add_batch = [&](auto size) __attribute__((always_inline)) {
        constexpr int kBatch = size;
        T* targets[kBatch];
        NMR_UNROLL
        for (int k = 0; k < kBatch; ++k) targets[k] = table + x.indices[entry + k] * stride + tile;
        std::atomic_signal_fence(std::memory_order_seq_cst);
        NMR_UNROLL
        for (int k = 0; k < kBatch; ++k) add(targets[k], x.values[entry + k]);
        entry += kBatch;
      };
      while (entry + 6 <= end) add_batch(std::integral_constant<int, 6>{});
      while (entry < end) add_batch(std::integral_constant<int, 1>{});
      add(table + intercept + tile, T(1));
    }
  }
}

// out = one row of x times `table`, whose rows are m numbers with no padding, + extra(c).
template <class T, int W, int N, class Extra>
NMR_INLINE void gather_row(const Csr<T>& x, Size row, Tiling<T, W, N> tiling, const T* table, Size m,
                           T* out, Extra extra) {
  const Size begin = x.starts[row], end = x.starts[row + 1];
  for (Size tile = 0; tile < (N > kMostRegisters / 2 ? tiling.tiles : 1); ++tile) {
    // A tile or a vector that would run past m is moved back, and repeats some work.
    const Size start = std::max<Size>(std::min(tile * W * N, m - W * N), 0);
    const Size tail = std::min<Size>((N - 1) * W, m - W);
    Vec<T, W> sums[N] = {};
    gather<W, N, true>(x, begin, std::min(begin + kSegment, end), table + start, m, tail, sums);
    for (Size first = begin + kSegment; first < end; first += kSegment) {
      Vec<T, W> more[N] = {};
      gather<W, N, true>(x, first, std::min(first + kSegment, end), table + start, m, tail, more);
      for (int k = 0; k < N; ++k) sums[k] += more[k];
    }
    NMR_UNROLL
    for (int k = 0; k < N; ++k) {
      const Size c = start + (k + 1 < N ? k * W : tail);
      store(out + c, sums[k] + extra(c));
    }
  }
}

// z = A·V, with the row step if this is a product.
template <class T, int W, int N>
void gather_forward(const Csr<T> x, const Pass<T> pass, Tiling<T, W, N> tiling, T* z) {
  const Size m = pass.m, tasks = task_count(x, m);
  const T* intercepts = pass.intercept ? pass.v + x.columns * m : nullptr;
  auto intercept = [=](Size c) { return intercepts ? load<W>(intercepts + c) : Vec<T, W>{}; };
  parallel(tasks, thread_count(), [&](Size task, int) {
    const Size last = first_row(x, task + 1, tasks);
    for (Size row = first_row(x, task, tasks); row < last; ++row) {
      if (weight_of(pass.curvature, row) == 0) {
        std::fill_n(z + row * m, m, T(0));
        continue;
      }
      gather_row(x, row, tiling, pass.v, m, z + row * m, intercept);
      if (!pass.logits) curve_unpadded(pass.curvature, row, m, z, z);
    }
  });
}

// out = Aᵀ·u + ridge·v.
template <class T, int W, int N>
void gather_adjoint(const Csr<T> transpose, const Pass<T> pass, Tiling<T, W, N> tiling, const T* u) {
  const Size m = pass.m, tasks = task_count(transpose, m);
  std::vector<double> sums(m);
  auto add_intercepts = [&] {
    for (Size row = 0; row < transpose.columns; ++row) {
      for (Size c = 0; c < m; ++c) sums[c] += u[row * m + c];
    }
    for (Size c = 0, entry = transpose.rows * m; c < m; ++c, ++entry) {
      pass.out[entry] = T(sums[c] + ridge_term(pass, entry, true));
    }
  };
  parallel(tasks + pass.intercept, thread_count(), [&](Size task, int) {
    if (pass.intercept && task-- == 0) return add_intercepts();
    const Size last = first_row(transpose, task + 1, tasks);
    const T *v = pass.v, *ridges = pass.ridge_vector, ridge = pass.ridge;
    for (Size feature = first_row(transpose, task, tasks); feature < last; ++feature) {
      gather_row(transpose, feature, tiling, u, m, pass.out + feature * m, [=](Size c) {
        if (ridges) return load<W>(ridges + feature * m + c) * load<W>(v + feature * m + c);
        return ridge == 0 ? Vec<T, W>{} : ridge * load<W>(v + feature * m + c);
      });
    }
  });
}

}  // namespace

template <class T>
void Sparse<T>::scatter_pass(const Csr<T>& x, const Pass<T>& pass, Size tasks) {
  with_tiling<T>(pass.m, true, [&](auto tiling) {
    const Size m = pass.m, stride = tiling.tiles * tiling.kTile;
    const Size table_size = whole_lines<T>((x.columns + 1) * stride);
    const Size row_size = whole_lines<T>(stride);
    const int threads = thread_count();
    const Buffer<T> v(table_size), tables(pass.out ? tasks * table_size : 0);
    const Buffer<T> rows(2 * threads * row_size);
    std::fill_n(v.data(), table_size, T(0));
    for (Size feature = 0; feature < x.columns + pass.intercept; ++feature) {
      std::copy_n(pass.v + feature * m, m, v.data() + feature * stride);
    }
    parallel(tasks, threads, [&](Size task, int thread) {
      T* table = pass.out ? tables.data() + task * table_size : nullptr;
      if (table) std::fill_n(table, table_size, T(0));
      T* z = rows.data() + 2 * thread * row_size;
      const Size first = first_row(x, task, tasks), last = first_row(x, task + 1, tasks);
      scatter_rows(x, pass, tiling, first, last, v.data(), table, z, z + row_size);
    });
    if (!pass.out) return;
    add_tables(pass, x.columns, tables.data(), tasks, table_size,
               [=](Size feature, Size c) { return feature * stride + c; });
  });
}

template <class T>
void Sparse<T>::gather_pass(const Csr<T>& x, const Csr<T>& transpose, const Pass<T>& pass) {
  with_tiling<T>(pass.m, false, [&](auto tiling) {
    if (pass.logits) return gather_forward(x, pass, tiling, pass.logits);
    if (pass.slopes) return gather_adjoint(transpose, pass, tiling, pass.slopes);
    const Buffer<T> u(x.rows * pass.m);
    gather_forward(x, pass, tiling, u.data());
    gather_adjoint(transpose, pass, tiling, static_cast<const T*>(u.data()));
  });
}

template struct Sparse<float>;
template struct Sparse<double>;

}  // namespace nmr
