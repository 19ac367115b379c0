// The map from a mixture's parameters to the coefficients of its log-densities, and its
// derivatives: K products with p x p precision matrices, one launch each way.
//
// Parameters are K - 1 weight logits, then the (K, p) means. Coefficients are (p + 1, K), with the
// intercepts last. One warp computes one number, in float64.
#include "common.cuh"

// The sum of term(i) for i < count, in every lane.
template <class Term>
__device__ inline double warp_total(long long count, Term term) {
  double sum = 0;
  for (long long i = lane(); i < count; i += WARP) sum += term(i);
  return lane_sum(sum);
}

template <class T>
struct Parameters {
  const T* x;
  long long components, p;

  __device__ double logit(long long k) const { return k < components - 1 ? x[k] : T(0); }
  __device__ double mean(long long k, long long j) const { return x[components - 1 + k * p + j]; }

  // Logit k less the average logit, weighted by the proportions.
  __device__ double spread(long long k, const T* proportions) const {
    const auto term = [&](long long i) { return proportions[i] * logit(i); };
    return logit(k) - warp_total(components, term);
  }
};

// Coefficients: P_k m_k, then log pi_k - m_k' P_k m_k / 2, for the centred means m.
// K p warps; K tickets.
template <class T>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
mixture_map(long long components, long long p, const T* __restrict__ precisions,
            const T* __restrict__ centre, const T* __restrict__ x, unsigned* tickets,
            T* coefficients, T* __restrict__ proportions) {
  if (global_warp() >= components * p) return;
  const long long k = global_warp() / p, j = global_warp() % p;
  const Parameters<T> at{x, components, p};
  const auto centred = [&](long long i) { return at.mean(k, i) - double(centre[i]); };
  const T* row = precisions + (k * p + j) * p;
  const double slope = warp_total(p, [&](long long i) { return row[i] * centred(i); });
  if (lane() == 0) coefficients[j * components + k] = T(slope);
  if (!is_last_warp(tickets + k, p)) return;

  double top = 0;
  for (long long i = 0; i < components; i++) top = fmax(top, at.logit(i));
  const double sum = warp_total(components, [&](long long i) { return exp(at.logit(i) - top); });
  const double log_proportion = at.logit(k) - top - log(sum);
  const double square = warp_total(
      p, [&](long long i) { return __ldcg(coefficients + i * components + k) * centred(i); });
  if (lane() == 0) {
    coefficients[p * components + k] = T(log_proportion - 0.5 * square);
    proportions[k] = T(exp(log_proportion));
  }
}

// tangent = J v. K (p + 1) warps.
template <class T>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
mixture_push(long long components, long long p, const T* __restrict__ precisions,
             const T* __restrict__ coefficients, const T* __restrict__ proportions,
             const T* __restrict__ v, T* __restrict__ tangent) {
  if (global_warp() >= components * (p + 1)) return;
  const long long k = global_warp() / (p + 1), j = global_warp() % (p + 1);
  const Parameters<T> along{v, components, p};
  double change;
  if (j < p) {
    const T* row = precisions + (k * p + j) * p;
    change = warp_total(p, [&](long long i) { return row[i] * along.mean(k, i); });
  } else {
    const T* slopes = coefficients + k;
    const auto term = [&](long long i) { return slopes[i * components] * along.mean(k, i); };
    change = along.spread(k, proportions) - warp_total(p, term);
  }
  if (lane() == 0) tangent[j * components + k] = T(change);
}

// out = scale J' sums, plus the map's own curvature along v unless v is null. `tangent` is J v,
// and `counts` the responsibilities summed over the rows. K (p + 1) - 1 warps.
template <class T>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
mixture_pull(long long components, long long p, const T* __restrict__ precisions,
             const T* __restrict__ coefficients, const T* __restrict__ proportions,
             const T* __restrict__ sums, double scale, const T* __restrict__ v,
             const T* __restrict__ tangent, const T* __restrict__ counts, T* __restrict__ out) {
  const long long entry = global_warp();
  if (entry >= components * (p + 1) - 1) return;
  const T* totals = sums + p * components;
  double result;
  if (entry < components - 1) {
    const long long k = entry;
    const double total = warp_total(components, [&](long long i) { return totals[i]; });
    result = scale * (totals[k] - proportions[k] * total);
    if (v) {
      const double count = warp_total(components, [&](long long i) { return counts[i]; });
      result += count * proportions[k] * Parameters<T>{v, components, p}.spread(k, proportions);
    }
  } else {
    const long long k = (entry - components + 1) / p, j = (entry - components + 1) % p;
    const T* row = precisions + (k * p + j) * p;
    const double moment =
        warp_total(p, [&](long long i) { return double(row[i]) * sums[i * components + k]; });
    result = scale * (moment - double(totals[k]) * coefficients[j * components + k]);
    if (v) result += double(counts[k]) * tangent[j * components + k];
  }
  if (lane() == 0) out[entry] = T(result);
}
