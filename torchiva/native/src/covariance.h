// Weighted sums of z zᴴ over frames: the loops in which most of the time goes.
#pragma once

#include "item.h"

namespace {

// A chunk's weights: a float that serves all lanes, or Lanes.
template <class Weight>
struct ChunkWeights {
  const Weight* data;
  int64_t source_stride, frame_stride;
};

// Each of these turns a frame of two planes into two real entries of z zᴴ.
struct OffDiagonal {
  static INLINE Complex entries(Complex a, Complex b) { return a * conj(b); }
};
struct TwoDiagonals {
  static INLINE Complex entries(Complex a, Complex b) { return {norm(a), norm(b)}; }
};

// Adds to two entries of each of N sources' sums, which lie `stride` apart.
template <int N, class Entries, class Weight>
NOINLINE void add_entries(const Complex* a, const Complex* b, int count,
                          ChunkWeights<Weight> weights, Complex* sums, int stride) {
  Complex chunk[N] = {};
  const Weight* weight = weights.data;
  for (int t = 0; t < count; ++t, weight += weights.frame_stride) {
    const Complex entries = Entries::entries(a[t], b[t]);
    UNROLL for (int k = 0; k < N; ++k) {
      chunk[k] = chunk[k] + entries * splat(weight[k * weights.source_stride]);
    }
  }
  UNROLL for (int k = 0; k < N; ++k) sums[k * stride] = sums[k * stride] + chunk[k];
}

// The same for n sources, in groups whose sums fit the registers.
template <class Entries, int N = kRegisters / 4, class Weight>
INLINE void add_entries(int n, const Complex* a, const Complex* b, int count,
                        ChunkWeights<Weight> weights, Complex* sums, int stride) {
  for (; n >= N; n -= N, weights.data += N * weights.source_stride, sums += N * stride) {
    add_entries<N, Entries>(a, b, count, weights, sums, stride);
  }
  if constexpr (N > 1) {
    if (n > 0) add_entries<Entries, N - 1>(n, a, b, count, weights, sums, stride);
  }
}

// Sums are kept in the lower triangle, with diagonal entries i and i + 1 paired up at [i][i].
template <class Mics, class Weight>
NOINLINE void add_chunk(Mics m, int n, Planes z, int64_t first, int count,
                        const ChunkWeights<Weight>& weights, Matrix<Mics>* sums) {
  constexpr int stride = Mics::kMost * Mics::kMost;
  for (int i = 0; i < m; ++i) {
    const Complex* plane = z[i] + first;
    for (int j = 0; j < i; ++j) {
      add_entries<OffDiagonal>(n, plane, z[j] + first, count, weights, &sums[0][i][j], stride);
    }
    if (i % 2) continue;
    const Complex* next = z[lesser(i + 1, m - 1)] + first;
    add_entries<TwoDiagonals>(n, plane, next, count, weights, &sums[0][i][i], stride);
  }
}

// add_chunk for planes that hold outer products.
template <int N, class Mics, class Weight>
INLINE void add_outer_products(Planes outer, int64_t first, int count,
                               const ChunkWeights<Weight>& weights, Matrix<Mics>* sums) {
  Complex diagonal[N] = {}, corner[N] = {};
  const Weight* weight = weights.data;
  for (int64_t t = first; t < first + count; ++t, weight += weights.frame_stride) {
    UNROLL for (int k = 0; k < N; ++k) {
      const Lanes factor = splat(weight[k * weights.source_stride]);
      diagonal[k] = diagonal[k] + outer[0][t] * factor;
      corner[k] = corner[k] + outer[1][t] * factor;
    }
  }
  UNROLL for (int k = 0; k < N; ++k) {
    sums[k][0][0] = sums[k][0][0] + diagonal[k];
    sums[k][1][0] = sums[k][1][0] + corner[k];
  }
}

template <class Mics, class Weight>
INLINE void add_whitened_chunk(Mics m, int n, Planes z, int64_t first, int count,
                               const ChunkWeights<Weight>& weights, Matrix<Mics>* sums) {
  if constexpr (!kHoldsOuterProducts<Mics>) {
    add_chunk(m, n, z, first, count, weights, sums);
  } else if (n == 2) {
    add_outer_products<2>(z, first, count, weights, sums);
  } else {
    add_outer_products<1>(z, first, count, weights, sums);
  }
}

template <class Mics>
INLINE void clear_sums(Mics m, Matrix<Mics>& sums) {
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j <= i; ++j) sums[i][j] = Complex{};
  }
}

// Turns sums into the full Hermitian matrix, times a factor.
template <class Mics>
NOINLINE void unpack_sums(Mics m, Matrix<Mics>& sums, Lanes factor) {
  for (int i = m - 1; i >= 0; --i) {
    sums[i][i] = real((i % 2 ? sums[i - 1][i - 1].im : sums[i][i].re) * factor);
    for (int j = 0; j < i; ++j) {
      sums[i][j] = sums[i][j] * factor;
      sums[j][i] = conj(sums[i][j]);
    }
  }
}

// The mean of x xᴴ. Chunks are added up with Kahan's compensation: rounding errors that grew
// with the length would make a dead direction look alive.
template <class Mics>
NOINLINE Matrix<Mics> plain_covariance(Mics m, Planes x, float per_frame) {
  constexpr int kFrames = 32;
  const float one = 1;
  Matrix<Mics> total, pending;
  clear_sums(m, total);
  clear_sums(m, pending);
  for (int64_t first = 0; first < x.n_frames; first += kFrames) {
    const int count = lesser(kFrames, x.n_frames - first);
    add_chunk(m, 1, x, first, count, ChunkWeights<float>{&one, 0, 0}, &pending);
    for (int i = 0; i < m; ++i) {
      for (int j = 0; j <= i; ++j) {
        const Complex before = total[i][j];
        total[i][j] = before + pending[i][j];
        pending[i][j] = pending[i][j] - (total[i][j] - before);
      }
    }
  }
  unpack_sums(m, total, splat(per_frame));
  return total;
}

}  // namespace
