// A CSR matrix times a table of `vectors` columns, with the work split by entries.
//
// The host cuts long rows into segments, sorts all segments by length and deals a run of them to
// each warp (backends/cuda/segments.py). The warp divides into one team for each, so a segment of
// three entries takes a few lanes and a long one all 32. Within a team, `lanes` neighbours share
// the columns of one row of the table, and the team's other groups read other entries.
#include "common.cuh"

struct __align__(16) Segment {
  long long begin;  // its first entry
  int length;
  int row;
};

// The segments of one long row. They are neighbours, and each has a warp to itself.
struct __align__(8) Split {
  int first;
  int count;
};

struct Team {
  int size, lanes;

  __device__ int column() const { return lane() & (lanes - 1); }
  __device__ int group() const { return divide(lane() & (size - 1), lanes); }
  __device__ int groups() const { return divide(size, lanes); }
};

// The terms of a sum of rows: the entries of a segment,
template <class T>
struct Entries {
  const int* indices;
  const T* values;
  const T* table;

  __device__ long long row(int i) const { return __ldg(indices + i); }
  __device__ T weight(int i) const { return __ldg(values + i); }
  __device__ T read(long long offset) const { return __ldg(table + offset); }
};

// or the partial sums that other warps have left.
template <class T>
struct Partials {
  const T* table;

  __device__ long long row(int i) const { return i; }
  __device__ T weight(int) const { return 1; }
  __device__ T read(long long offset) const { return __ldcg(table + offset); }
};

// Adds up `length` weighted rows, and calls store(column, sum) in the team's first group.
// A thread holds TILE columns at a time. The whole warp must call it.
template <class T, int TILE, class Terms, class Store>
__device__ inline void sum_rows(Terms terms, int length, int vectors, Team team, Store store) {
  // The reads of a batch are issued together, since their latency is what bounds the kernel.
  constexpr int BATCH = TILE == 1 ? 4 : 2;
  const int groups = team.groups();
  for (int tile = 0; tile < vectors; tile += TILE * team.lanes) {
    const int column = tile + team.column();
    T sums[TILE] = {};
#pragma unroll 1  // longer batches would cost registers, and so warps in flight
    for (int first = team.group(); first < length; first += BATCH * groups) {
      T weights[BATCH], numbers[BATCH][TILE];
#pragma unroll
      for (int b = 0; b < BATCH; b++) {
        const int i = first + b * groups;
        const long long start = i < length ? terms.row(i) * vectors : 0;
        weights[b] = i < length ? terms.weight(i) : T(0);
#pragma unroll
        for (int t = 0; t < TILE; t++) {
          const int c = column + t * team.lanes;
          numbers[b][t] = i < length && c < vectors ? terms.read(start + c) : T(0);
        }
      }
#pragma unroll
      for (int b = 0; b < BATCH; b++) {
#pragma unroll
        for (int t = 0; t < TILE; t++) sums[t] += weights[b] * numbers[b][t];
      }
    }
#pragma unroll
    for (int t = 0; t < TILE; t++) {
      if (tile + t * team.lanes >= vectors) break;
      const int c = column + t * team.lanes;
      const T sum = lane_sum(sums[t], team.size, team.lanes);
      if (team.group() == 0 && c < vectors) store(c, sum);
    }
  }
}

// out = M table + bias + ridge v, and then the row step, if `factors` is not null. With X for M
// this is the first half of a product; with the stored transpose, the second.
//
// Warp w has the segments from warp_starts[w] up to warp_starts[w + 1]. The first `split_count`
// segments are parts of longer rows. `partials` is (split_count, vectors); `bias` may be null.
template <class T, int TILE>
__global__ void __launch_bounds__(BLOCK)
sparse_product(long long warps, const long long* __restrict__ warp_starts,
               const Segment* __restrict__ segments, int split_count,
               const Split* __restrict__ splits, const int* indices, const T* values,
               T* partials, unsigned* tickets, int vectors, int lanes, const T* table,
               const T* bias, const T* factors, const T* row_weights, T diagonal, T outer,
               const T* v, const T* ridge_diagonal, T ridge_factor, long long penalised,
               T* __restrict__ out) {
  const long long warp = global_warp();
  if (warp >= warps) return;
  const long long first = warp_starts[warp];
  const int teams = warp_starts[warp + 1] - first;
  const Team team{WARP >> (32 - __clz(teams - 1)), lanes};  // teams, rounded up to a power of 2
  const int own = divide(lane(), team.size);
  const bool present = own < teams;
  const Segment segment = present ? segments[first + own] : Segment{0, 0, 0};

  const Ridge<T> ridge{v, ridge_diagonal, ridge_factor, penalised};
  const auto finish = [&](int c, T sum) {
    const long long i = (long long)segment.row * vectors + c;
    if (present) out[i] = sum + (bias ? __ldg(bias + c) : T(0)) + ridge(i);
  };
  const bool is_split = first < split_count;
  const Entries<T> entries{indices + segment.begin, values + segment.begin, table};
  sum_rows<T, TILE>(entries, segment.length, vectors, team, [&](int c, T sum) {
    if (is_split) {
      partials[first * vectors + c] = sum;
    } else {
      finish(c, sum);
    }
  });
  if (is_split) {
    // Whichever warp comes last adds the parts, always in the same order.
    const Split split = splits[first];
    if (!is_last_warp(tickets + split.first, split.count)) return;
    const Partials<T> parts{partials + (long long)split.first * vectors};
    sum_rows<T, TILE>(parts, split.count, vectors, team, finish);
  }
  if (factors) {
    const Curvature<T> curvature{factors, row_weights, diagonal, outer};
    curvature.apply(out, out, segment.row, vectors, lanes, present && team.group() == 0);
  }
}

// Copies one whole CSR row for each warp into row `segment.row` of `out`, which holds zeros.
template <class T>
__global__ void __launch_bounds__(BLOCK)
sparse_rows(long long count, const Segment* __restrict__ segments, const int* __restrict__ indices,
            const T* __restrict__ values, long long columns, T* __restrict__ out) {
  if (global_warp() >= count) return;
  const Segment segment = segments[global_warp()];
  for (long long i = segment.begin + lane(); i < segment.begin + segment.length; i += WARP) {
    out[segment.row * columns + indices[i]] = values[i];
  }
}
