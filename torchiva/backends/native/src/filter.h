// Multiplies every frame by a matrix.
#pragma once

#include "item.h"

namespace {

// row × frame, without conjugation.
template <class Mics>
INLINE Complex filtered(Mics m, const Complex* row, const Complex* frame) {
  // Four short chains of additions keep the multipliers busier than two long ones.
  Complex by_re = row[0] * frame[0].re, by_im = row[0] * frame[0].im;
  UNROLL for (int j = 1; j < m.count; ++j) {
    by_re = by_re + row[j] * frame[j].re;
    by_im = by_im + row[j] * frame[j].im;
  }
  return {by_re.re - by_im.im, by_re.im + by_im.re};
}

// Filters the frames that at(mic, t) refers to. The first n microphones take the result.
template <class Mics, class Frame>
NOINLINE void filter_in_place(Mics m, int n, const Matrix<Mics>& matrix, int64_t count, Frame at) {
  for (int64_t t = 0; t < count; ++t) {
    Complex frame[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) frame[j] = at(j, t);
    for (int k = 0; k < n; ++k) at(k, t) = filtered(m, matrix[k], frame);
  }
}

// For tensors that are contiguous along the bins: one frame at a time, through the whole block.
template <class Mics>
NOINLINE void filter_along_bins(const Item<Mics>& item, int64_t block, int n,
                                const Matrix<Mics>* filters, const Strided& sources) {
  const Mics m = item.m;
  const Window from = item.block_window(item.batch.mixture, block);
  const Window to = item.block_window(sources, block);
  for (int64_t t = 0, n_frames = item.n_frames; t < n_frames; ++t) {
    for (int bin = 0; bin < from.n_bins; bin += kLanes) {
      Complex frame[Mics::kMost];
      UNROLL for (int j = 0; j < m.count; ++j) frame[j] = from.read_along_bins(j, t, bin);
      for (int k = 0; k < n; ++k) {
        to.write_along_bins(k, t, bin, filtered(m, filters[bin / kLanes][k], frame));
      }
    }
  }
  for (int64_t t = item.n_frames; t < item.batch.n_frames; ++t) {
    for (int k = 0; k < n; ++k) memset(to.at(k, t), 0, 2 * sizeof(float) * to.n_bins);
  }
}

// For any other layout: one chunk at a time, through a buffer.
template <class Mics>
NOINLINE void filter_in_chunks(const Item<Mics>& item, int64_t tile, int n,
                               const Matrix<Mics>& filter, const Strided& sources) {
  Complex x[Mics::kMost][kCopyChunk];
  const auto at = [&](int mic, int64_t t) -> Complex& { return x[mic][t]; };
  for (int64_t first = 0; first < item.batch.n_frames; first += kCopyChunk) {
    const int count = lesser(kCopyChunk, item.batch.n_frames - first);
    const int valid = greater(0, lesser(count, item.n_frames - first));
    for (int j = 0; j < item.m; ++j) item.read_mixture(tile, j, first, valid, x[j]);
    filter_in_place(item.m, n, filter, valid, at);
    for (int k = 0; k < n; ++k) {
      for (int t = valid; t < count; ++t) x[k][t] = Complex{};
      write_frames(x[k], item.tile_window(sources, tile), k, first, count);
    }
  }
}

// Writes filters × mixture for a block, and zeros in the padding. `filters` has one matrix for
// each of the block's tiles.
template <class Mics>
void filter_mixture(const Item<Mics>& item, int64_t block, int n, const Matrix<Mics>* filters,
                    const Strided& sources) {
  if (item.runs_along_bins() && sources.bin_stride == 1) {
    return filter_along_bins(item, block, n, filters, sources);
  }
  const Range tiles = item.tiles_of(block);
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
    filter_in_chunks(item, tile, n, filters[tile - tiles.begin], sources);
  }
}

}  // namespace
