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

// Each of these turns a frame of two microphones into two real entries of z zᴴ.
struct OffDiagonal {
  static INLINE Complex entries(Complex a, Complex b) { return a * conj(b); }
};
struct TwoDiagonals {
  static INLINE Complex entries(Complex a, Complex b) { return {norm(a), norm(b)}; }
};

// A chunk of two microphones, and the entry of the first source's sums that it adds to.
struct PairOfMics {
  const Lanes *a, *b;
  int64_t step;      // From one frame to the next.
  int64_t upcoming;  // From `a` to data that will be needed soon.
  int count;
  Complex* sums;
  int sum_stride;
};

template <int N, class Entries, class Weight>
NOINLINE void add_pair(const PairOfMics& pair, const ChunkWeights<Weight>& weights,
                       int first_source) {
  Complex chunk[N];
  UNROLL for (int k = 0; k < N; ++k) chunk[k] = Complex{};
  const Weight* weight = weights.data + first_source * weights.source_stride;
  for (int64_t i = 0; i < pair.count * pair.step; i += pair.step, weight += weights.frame_stride) {
    prefetch(pair.a, (pair.upcoming + i) * kLanes);
    const Complex a = in_register({pair.a[i], pair.a[i + 1]});
    const Complex entries = Entries::entries(a, in_register({pair.b[i], pair.b[i + 1]}));
    UNROLL for (int k = 0; k < N; ++k) {
      chunk[k] = chunk[k] + entries * in_register(splat(weight[k * weights.source_stride]));
    }
  }
  UNROLL for (int k = 0; k < N; ++k) {
    Complex& sum = pair.sums[(first_source + k) * pair.sum_stride];
    sum = sum + chunk[k];
  }
}

template <class Entries, class Weight>
INLINE void add_pair(const PairOfMics& pair, const ChunkWeights<Weight>& weights, int n) {
  in_groups<kRegisters / 4>(0, n,
                            [&](auto size, int k) { add_pair<size, Entries>(pair, weights, k); });
}

// Sums are kept in the lower triangle, with diagonal entries i and i + 1 paired up at [i][i].
template <class Mics, class Weight>
NOINLINE void add_chunk(Mics m, int n, Frames<Mics> z, int64_t first, int count,
                        const ChunkWeights<Weight>& weights, Matrix<Mics>* sums) {
  int part = 0;
  const auto pair = [&](int a, int b, Complex& sum) {
    // Each of the first pairs fetches the real or imaginary parts of a microphone of the next tile.
    const bool fetches = !kHoldsOuterProducts<Mics> && part < 2 * m;
    const int64_t upcoming = fetches ? 2 * (m + part / 2 - a) * z.count + part % 2 : 0;
    ++part;
    constexpr int kStride = Mics::kMost * Mics::kMost;
    const Lanes *from_a = &z.at(a, first).re, *from_b = &z.at(b, first).re;
    return PairOfMics{from_a, from_b, z.kStep, upcoming, count, &sum, kStride};
  };
  for (int i = 1; i < m; ++i) {
    for (int j = 0; j < i; ++j) add_pair<OffDiagonal>(pair(i, j, sums[0][i][j]), weights, n);
  }
  for (int i = 0; i < m; i += 2) {
    add_pair<TwoDiagonals>(pair(i, lesser(i + 1, m - 1), sums[0][i][i]), weights, n);
  }
}

// add_chunk for frames that hold outer products, and N sources.
template <int N, class Mics, class Weight>
NOINLINE void add_outer_products(Frames<Mics> outer, int64_t first, int count,
                                 const ChunkWeights<Weight> weights, Matrix<Mics>* sums) {
  constexpr int M = Mics::kMost;
  Lanes chunk[N][M * M];
  UNROLL for (int k = 0; k < N; ++k) {
    UNROLL_ALL for (int e = 0; e < M * M; ++e) chunk[k][e] = Lanes{};
  }
  // Where the sums do not all fit the registers, a few entries at a time serve every source.
  constexpr int kGroup = N * M * M + N < kRegisters ? M * M : M;
  UNROLL for (int group = 0; group < M * M; group += kGroup) {
    const Weight* weight = weights.data;
    for (int64_t t = first; t < first + count; ++t, weight += weights.frame_stride) {
      Lanes factors[N];
      UNROLL for (int k = 0; k < N; ++k) factors[k] = splat(weight[k * weights.source_stride]);
      UNROLL_ALL for (int e = 0; e < kGroup; ++e) {
        const Lanes entry = in_register(outer.entries(t)[group + e]);
        UNROLL for (int k = 0; k < N; ++k) chunk[k][group + e] += entry * factors[k];
      }
    }
  }
  UNROLL for (int k = 0; k < N; ++k) {
    UNROLL for (int i = 0; i < M; ++i) {
      (i % 2 ? sums[k][i - 1][i - 1].im : sums[k][i][i].re) += chunk[k][diagonal_entry(M, i)];
      UNROLL for (int j = 0; j < i; ++j) {
        sums[k][i][j].re += chunk[k][off_diagonal_entry(i, j)];
        sums[k][i][j].im += chunk[k][off_diagonal_entry(i, j) + 1];
      }
    }
  }
}

template <class Mics, class Weight>
INLINE void add_whitened_chunk(const Item<Mics>& item, int64_t tile, int n, int64_t first,
                               int count, ChunkWeights<Weight> weights, Matrix<Mics>* sums) {
  const Frames<Mics> z = item.frames(tile);
  if constexpr (kHoldsOuterProducts<Mics>) {
    if (n == Mics::kMost) return add_outer_products<Mics::kMost>(z, first, count, weights, sums);
    for (int k = 0; k < n; ++k, weights.data += weights.source_stride) {
      add_outer_products<1>(z, first, count, weights, sums + k);
    }
  } else {
    add_chunk(item.m, n, z, first, count, weights, sums);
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
NOINLINE Matrix<Mics> plain_covariance(Mics m, Frames<Mics> x, float per_frame) {
  constexpr int kFrames = 32;
  const float one = 1;
  Matrix<Mics> total, pending;
  clear_sums(m, total);
  clear_sums(m, pending);
  for (int64_t first = 0; first < x.count; first += kFrames) {
    const int count = lesser(kFrames, x.count - first);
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
