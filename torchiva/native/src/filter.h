// Multiplies every frame by a matrix.
#pragma once

#include "item.h"

namespace {

// row × frame, without conjugation.
template <class Mics>
INLINE Complex filtered(Mics m, const Complex* row, const Complex* frame) {
  Complex sum = row[0] * frame[0];
  UNROLL for (int j = 1; j < m.count; ++j) sum = plus_product(sum, row[j], frame[j]);
  return sum;
}

// The first n planes take the result.
template <class Mics>
NOINLINE void filter_in_place(Mics m, int n, const Matrix<Mics>& matrix, Planes x, int64_t count) {
  for (int64_t t = 0; t < count; ++t) {
    Complex frame[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) frame[j] = x[j][t];
    for (int k = 0; k < n; ++k) x[k][t] = filtered(m, matrix[k], frame);
  }
}

// Writes filters × mixture for a block, and zeros in the padding. `filters` has one matrix for
// each of the block's tiles.
template <class Mics>
NOINLINE void filter_mixture(const Item<Mics>& item, int64_t block, int n,
                             const Matrix<Mics>* filters, const Strided& sources) {
  constexpr int kFrames = 16;
  Complex buffer[Mics::kMost * kFrames];
  const Planes x = {buffer, kFrames};
  const Range tiles = item.tiles_of(block);
  for (int64_t first = 0; first < item.batch.n_frames; first += kFrames) {
    const int count = lesser(kFrames, item.batch.n_frames - first);
    const int valid = greater(0, lesser(count, item.n_frames - first));
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      for (int j = 0; j < item.m; ++j) item.read_mixture(tile, j, first, valid, x[j]);
      filter_in_place(item.m, n, filters[tile - tiles.begin], x, valid);
      for (int k = 0; k < n; ++k) {
        for (int t = valid; t < count; ++t) x[k][t] = Complex{};
        write_frames(x[k], item.complex_window(sources, tile), k, first, count);
      }
    }
  }
}

}  // namespace
