// The power |W z|² of the sources, bin by bin or summed over bins.
#pragma once

#include "filter.h"

namespace {

// The functions here call visit(k, t, before(k, t) + power) for source k and `count` frames,
// with t counted from zero. Lanes outside `is_bin` have no power.

// For N sources from k on. Rounding can leave such a power just below zero.
template <int N, class Mics, class Before, class Visit>
INLINE void add_powers_of_outer_products(Frames<Mics> outer, Mask is_bin, const Matrix<Mics>& w,
                                         int k, int64_t count, Before before, Visit visit) {
  constexpr int M = Mics::kMost;
  Lanes factors[N][M * M];
  UNROLL for (int s = 0; s < N; ++s) {
    UNROLL for (int i = 0; i < M; ++i) {
      const Complex entry = w[k + s][i];
      factors[s][diagonal_entry(M, i)] = is_bin ? norm(entry) : Lanes{};
      UNROLL for (int j = 0; j < i; ++j) {
        const Complex cross = where(is_bin, w[k + s][j] * conj(entry + entry), Complex{});
        factors[s][off_diagonal_entry(i, j)] = cross.re;
        factors[s][off_diagonal_entry(i, j) + 1] = cross.im;
      }
    }
  }
  for (int64_t t = 0; t < count; ++t) {
    Lanes sums[N];
    UNROLL for (int s = 0; s < N; ++s) sums[s] = before(k + s, t);
    UNROLL_ALL for (int e = 0; e < M * M; ++e) {
      const Lanes entry = in_register(outer.entries(t)[e]);
      UNROLL for (int s = 0; s < N; ++s) sums[s] += entry * factors[s][e];
    }
    UNROLL for (int s = 0; s < N; ++s) visit(k + s, t, sums[s]);
  }
}

template <class Mics, class Before, class Visit>
INLINE void add_powers_of_frames(Mics m, Frames<Mics> z, Mask is_bin, const Matrix<Mics>& w, int k,
                                 int64_t count, Before before, Visit visit) {
  Complex row[Mics::kMost];
  UNROLL for (int j = 0; j < m.count; ++j) row[j] = where(is_bin, w[k][j], Complex{});
  for (int64_t t = 0; t < count; ++t) {
    Complex frame[Mics::kMost];
    z.read(m, t, frame);
    const Complex source = filtered(m, row, frame);
    visit(k, t, before(k, t) + source.re * source.re + source.im * source.im);
  }
}

// For all n sources of a tile, from frame `first` on.
template <class Mics, class Before, class Visit>
INLINE void add_powers(const Item<Mics>& item, int64_t tile, const Matrix<Mics>& w, int n,
                       int64_t first, int64_t count, Before before, Visit visit) {
  const Frames<Mics> z = {item.frames(tile).entries(first), item.n_frames};
  const Mask is_bin = first_lanes(item.bins_in(tile));
  if constexpr (kHoldsOuterProducts<Mics>) {
    constexpr int kAll = kSourcesAtOnce<Mics>;
    if (n == kAll) return add_powers_of_outer_products<kAll>(z, is_bin, w, 0, count, before, visit);
    for (int k = 0; k < n; ++k) {
      add_powers_of_outer_products<1>(z, is_bin, w, k, count, before, visit);
    }
  } else {
    for (int k = 0; k < n; ++k) add_powers_of_frames(item.m, z, is_bin, w, k, count, before, visit);
  }
}

// Adding minus zero changes no number, so the compiler can leave it out.
constexpr auto kFromZero = [](int, int64_t) { return splat(-0.0f); };

// Writes each source's power, summed over some tiles and times `factor`, to its row of `sums`.
// `w` has one matrix for each of those tiles.
template <class Mics>
NOINLINE void sum_powers(const Item<Mics>& item, Range tiles, int n, const Matrix<Mics>* w,
                         float factor, float* sums, int64_t source_stride) {
  Lanes totals[Mics::kMost][kChunk];
  const auto get = [&](int k, int64_t t) { return totals[k][t]; };
  const auto set = [&](int k, int64_t t, Lanes total) { totals[k][t] = total; };
  for (int64_t first = 0; first < item.n_frames; first += kChunk) {
    const int count = lesser(kChunk, item.n_frames - first);
    add_powers(item, tiles.begin, w[0], n, first, count, kFromZero, set);
    for (int64_t tile = tiles.begin + 1; tile < tiles.end; ++tile) {
      add_powers(item, tile, w[tile - tiles.begin], n, first, count, get, set);
    }
    for (int k = 0; k < n; ++k) {
      for (int t = count; t % kLanes; ++t) totals[k][t] = Lanes{};
      for (int t = 0; t < count; t += kLanes) {
        const Lanes power = max(sum_each(totals[k] + t), 0) * factor;
        store(sums + k * source_stride + first + t, power, count - t);
      }
    }
  }
}

// Adds up the rows that sum_powers wrote for each block, in the order of the blocks.
void add_blocks(const float* blocks, int64_t n_blocks, int64_t block_stride, int64_t n_frames,
                float* sums) {
  for (int64_t t = 0; t < n_frames; t += kLanes) {
    Lanes sum = {};
    for (int64_t i = 0; i < n_blocks; ++i) sum += load(blocks + i * block_stride + t, n_frames - t);
    store(sums + t, sum, n_frames - t);
  }
}

// Writes a block's powers into a tensor that is contiguous along its bins.
template <class Mics>
NOINLINE void write_powers(const Item<Mics>& item, Range tiles, int n, const Matrix<Mics>* w,
                           const Strided& powers) {
  for (int64_t first = 0; first < item.n_frames; first += kChunk) {
    const int count = lesser(kChunk, item.n_frames - first);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      const Window window = window_of(powers, 1, item.index, tile * kLanes, item.bins_in(tile));
      add_powers(item, tile, w[tile - tiles.begin], n, first, count, kFromZero,
                 [=](int k, int64_t t, Lanes power) {
                   store(window.at(k, first + t), max(power, 0), window.n_bins);
                   prefetch(window.at(k, first + t), kBlockBins);
                 });
    }
  }
}

}  // namespace
