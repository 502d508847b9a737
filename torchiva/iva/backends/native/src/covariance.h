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

// A chunk of microphone `a` and of those from `b` on, and the first source's sums for those pairs.
struct Pairs {
  const Lanes *a, *b;
  int64_t step, mic_step;  // From one frame to the next, and from one microphone to the next.
  const Lanes* upcoming;   // Data that will be needed soon.
  int count;
  Complex* sums;
  int sum_stride;
};

// For N sources and P pairs, which share the loads of `a` and of the weights.
template <int N, int P, class Entries, class Weight>
NOINLINE void add_pairs(const Pairs& pairs, const ChunkWeights<Weight>& weights, int first_source) {
  Complex chunk[N][P];
  UNROLL for (int k = 0; k < N; ++k) { UNROLL for (int p = 0; p < P; ++p) chunk[k][p] = Complex{}; }
  const Weight* weight = weights.data + first_source * weights.source_stride;
  const int64_t end = pairs.count * pairs.step;
  for (int64_t i = 0; i < end; i += pairs.step, weight += weights.frame_stride) {
    prefetch(pairs.upcoming, i * kLanes);
    if (kLanes == 16) prefetch(pairs.upcoming, (i + 1) * kLanes);
    const Complex a = in_register({pairs.a[i], pairs.a[i + 1]});
    UNROLL for (int p = 0; p < P; ++p) {
      const Lanes* const b = pairs.b + p * pairs.mic_step + i;
      const Complex entries = Entries::entries(a, in_register({b[0], b[1]}));
      UNROLL for (int k = 0; k < N; ++k) {
        chunk[k][p] = chunk[k][p] + entries * in_register(splat(weight[k * weights.source_stride]));
      }
    }
  }
  UNROLL for (int k = 0; k < N; ++k) {
    UNROLL for (int p = 0; p < P; ++p) {
      Complex& sum = pairs.sums[(first_source + k) * pairs.sum_stride + p];
      sum = sum + chunk[k][p];
    }
  }
}

// Sums are kept in the lower triangle, with diagonal entries i and i + 1 paired up at [i][i].
template <class Mics, class Weight>
NOINLINE void add_chunk(Mics m, int n, Frames<Mics> z, int64_t first, int count,
                        const ChunkWeights<Weight>& weights, Matrix<Mics>* sums) {
  int n_fetched = 0;
  const auto pairs = [&](int a, int b, Complex& sum) {
    const Lanes *from_a = &z.at(a, first).re, *from_b = &z.at(b, first).re;
    // Each of the first loops fetches one microphone of the next tile.
    const bool fetches = !kHoldsOuterProducts<Mics> && n_fetched < m;
    const Lanes* upcoming = fetches ? &z.at(m + n_fetched++, first).re : from_a;
    const int64_t mic_step = &z.at(1, 0).re - &z.at(0, 0).re;
    return Pairs{from_a,   from_b, z.kStep, mic_step,
                 upcoming, count,  &sum,    Mics::kMost * Mics::kMost};
  };
  in_groups<lesser(kSums, Mics::kMost)>(0, n, [&](auto sources, int k) {
    constexpr int N = sources, kAtOnce = lesser(greater((kRegisters - 6 - N) / (2 * N), 1), 4);
    for (int i = 1; i < m; ++i) {
      in_groups<lesser(kAtOnce, Mics::kMost - 1)>(0, i, [&](auto size, int j) {
        add_pairs<N, size, OffDiagonal>(pairs(i, j, sums[0][i][j]), weights, k);
      });
    }
    for (int i = 0; i < m; i += 2) {
      add_pairs<N, 1, TwoDiagonals>(pairs(i, lesser(i + 1, m - 1), sums[0][i][i]), weights, k);
    }
  });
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
