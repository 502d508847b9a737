// Multiplies every frame by a matrix.
#pragma once

#include "item.h"

namespace {

// Filters the frames that at(mic, t) refers to. The first n microphones take the result.
template <class Mics, class Frame>
NOINLINE void filter_in_place(Mics m, int n, const Matrix<Mics>& matrix, int64_t count, Frame at) {
  for (int64_t t = 0; t < count; ++t) {
    Complex frame[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) frame[j] = at(j, t);
    for (int k = 0; k < n; ++k) at(k, t) = filtered(m, matrix[k], frame);
  }
}

// For tensors that are contiguous along the bins: some frames at a time, through all the bins.
template <class Mics>
NOINLINE void filter_along_bins(const Item<Mics>& item, Range frames, int n,
                                const Matrix<Mics>* filters, const Strided& sources) {
  constexpr int kTogether = Mics::kMost <= 4 ? 1 : 2;  // Frames that share the loads of a filter.
  const Mics m = item.m;
  const Window from = window_of(item.batch.mixture, 2, item.index, 0, item.batch.n_bins);
  const Window to = window_of(sources, 2, item.index, 0, item.batch.n_bins);
  const int64_t n_valid = lesser(frames.end, item.n_frames);
  for (int64_t first = frames.begin; first < n_valid; first += kTogether) {
    const int64_t end = lesser(first + kTogether, n_valid);
    for (int bin = 0; bin < from.n_bins; bin += kLanes) {
      for (int64_t t = first; t < end; ++t) {
        Complex frame[Mics::kMost];
        UNROLL for (int j = 0; j < m.count; ++j) frame[j] = from.read_along_bins(j, t, bin);
        for (int k = 0; k < n; ++k)
          to.write_along_bins(k, t, bin, filtered(m, filters[bin / kLanes][k], frame));
      }
    }
  }
  for (int64_t t = frames.begin; t < frames.end; ++t) {
    if (t < item.n_frames && !item.is_masked(t)) continue;
    for (int k = 0; k < n; ++k) memset(to.at(k, t), 0, 2 * sizeof(float) * to.n_bins);
  }
}

// A few frames of one tile, for any layout. Those in the padding are never read, and stay zero.
template <class Mics>
struct Chunk {
  const Item<Mics>& item;
  int64_t tile, first;
  int count;  // Of valid frames.
  Complex rows[Mics::kMost][kCopyChunk];

  Chunk(const Item<Mics>& item, int64_t tile, int64_t first)
      : item(item),
        tile(tile),
        first(first),
        count(greater(0, lesser(kCopyChunk, item.n_frames - first))) {}

  void read_mixture() {
    for (int j = 0; j < item.m; ++j) item.read_mixture(tile, j, first, count, rows[j]);
  }

  // Channels from n on are zero.
  NOINLINE void read(const Strided& tensor, int n) {
    for (int k = 0; k < n; ++k) {
      read_frames(item.tile_window(tensor, tile), k, first, count, rows[k]);
      item.clear_masked(first, count, rows[k]);
    }
    for (int k = n; k < item.m; ++k) memset((void*)rows[k], 0, sizeof rows[k]);
  }

  void filter(int n, const Matrix<Mics>& matrix) {
    filter_in_place(item.m, n, matrix, count,
                    [&](int j, int64_t t) -> Complex& { return rows[j][t]; });
  }

  // Writes n channels, or adds them to what is there.
  NOINLINE void write(const Strided& tensor, int n, bool accumulate) {
    const Window window = item.tile_window(tensor, tile);
    const int all = accumulate ? count : lesser(kCopyChunk, item.batch.n_frames - first);
    for (int k = 0; k < n; ++k) {
      Complex before[kCopyChunk];
      if (accumulate) read_frames(window, k, first, count, before);
      for (int t = 0; accumulate && t < count; ++t) rows[k][t] = rows[k][t] + before[t];
      for (int t = count; t < all; ++t) rows[k][t] = Complex{};
      write_frames(rows[k], window, k, first, all);
    }
  }
};

// Calls body(chunk, tile within the block) all over a block, in the order of the mixture's memory.
template <class Mics>
NOINLINE void for_each_chunk(const Item<Mics>& item, int64_t block,
                             Callback<Chunk<Mics>&, int> body) {
  const Range tiles = item.tiles_of(block);
  const int64_t n_tiles = tiles.end - tiles.begin,
                n_chunks = divide_up(item.batch.n_frames, kCopyChunk);
  const bool along_bins = item.batch.mixture.bin_stride == 1;
  for (int64_t i = 0; i < n_tiles * n_chunks; ++i) {
    const int64_t tile = along_bins ? i % n_tiles : i / n_chunks;
    Chunk<Mics> chunk(item, tiles.begin + tile,
                      (along_bins ? i / n_tiles : i % n_chunks) * kCopyChunk);
    body(chunk, tile);
  }
}

// Writes one of n_blocks shares of filters × mixture, with zeros in the padding. A share follows
// the order of the memory, so `filters` must hold the matrices of all tiles.
template <class Mics>
void filter_mixture(const Item<Mics>& item, int64_t block, int n, const Matrix<Mics>* filters,
                    const Strided& sources) {
  if (item.runs_along_bins() && sources.bin_stride == 1) {
    return filter_along_bins(item, item.share_of_frames(block), n, filters, sources);
  }
  for_each_chunk<Mics>(item, block, [&](Chunk<Mics>& chunk, int) {
    chunk.read_mixture();
    chunk.filter(n, filters[chunk.tile]);
    chunk.write(sources, n, false);
  });
}

}  // namespace
