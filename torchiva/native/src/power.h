// The power |W z|² of the sources, bin by bin or summed over bins.
#pragma once

#include "filter.h"

namespace {

// Calls visit(t, power) for `count` frames of one source, with t counted from zero.
// Lanes past the last bin have no power.
template <class Mics, class Visit>
INLINE void for_each_power(const Item<Mics>& item, int64_t tile, const Complex* source_row,
                           int64_t first, int64_t count, Visit visit) {
  const Mics m = item.m;
  const Planes z = {item.planes(tile).data + first, item.n_frames};
  const Mask is_bin = first_lanes(item.bins_in(tile));
  Complex row[Mics::kMost];
  UNROLL for (int j = 0; j < m.count; ++j) row[j] = where(is_bin, source_row[j], Complex{});
  if constexpr (kHoldsOuterProducts<Mics>) {
    const Lanes upper = norm(row[0]), lower = norm(row[1]);
    const Complex cross = row[0] * conj(row[1]) * splat(2);
    for (int64_t t = 0; t < count; ++t) {
      const Complex diagonal = z[0][t], corner = z[1][t];
      visit(t, max(upper * diagonal.re + lower * diagonal.im + cross.re * corner.re +
                       cross.im * corner.im,
                   0));
    }
  } else {
    for (int64_t t = 0; t < count; ++t) {
      Complex frame[Mics::kMost];
      UNROLL for (int j = 0; j < m.count; ++j) frame[j] = z[j][t];
      visit(t, norm(filtered(m, row, frame)));
    }
  }
}

// Writes each source's power, summed over some tiles and times `factor`, to its row of `sums`.
// `w` has one matrix for each of those tiles.
template <class Mics>
NOINLINE void sum_powers(const Item<Mics>& item, Range tiles, int n, const Matrix<Mics>* w,
                         float factor, float* sums, int64_t source_stride) {
  for (int64_t first = 0; first < item.n_frames; first += kChunk<Mics>) {
    const int count = lesser(kChunk<Mics>, item.n_frames - first);
    Lanes totals[Mics::kMost][kChunk<Mics>];
    for (int k = 0; k < n; ++k) memset(totals[k], 0, sizeof totals[k]);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      for (int k = 0; k < n; ++k) {
        for_each_power(item, tile, w[tile - tiles.begin][k], first, count,
                       [&](int64_t t, Lanes power) { totals[k][t] += power; });
      }
    }
    for (int k = 0; k < n; ++k) {
      for (int t = 0; t < count; t += kLanes) {
        store(sums + k * source_stride + first + t, sum_each(totals[k] + t) * factor, count - t);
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
  for (int64_t first = 0; first < item.n_frames; first += kChunk<Mics>) {
    const int count = lesser(kChunk<Mics>, item.n_frames - first);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      const Window window = window_of(powers, 1, item.index, tile * kLanes, item.bins_in(tile));
      for (int k = 0; k < n; ++k) {
        float* const to = window.at(k, first);
        for_each_power(item, tile, w[tile - tiles.begin][k], first, count,
                       [&](int64_t t, Lanes power) {
                         store(to + t * window.frame_stride, power, window.n_bins);
                         prefetch(to, t * window.frame_stride + 2 * kLanes);
                       });
      }
    }
  }
}

}  // namespace
