// Loads an item and whitens it, as whitening.py does, by one-sided Jacobi on the covariance.
#pragma once

#include <math.h>

#include "schedule.h"

namespace {

// Copies a share of the frames of a mixture that is contiguous along its bins into the tiles.
template <class Mics>
NOINLINE void copy_along_bins(const Item<Mics>& item, Range frames) {
  const Window from = window_of(item.batch.mixture, 2, item.index, 0, item.batch.n_bins);
  const int64_t n_valid = lesser(frames.end, item.n_frames);
  constexpr int kTogether = 8;
  for (int64_t first = frames.begin; first < n_valid; first += kTogether) {
    const int64_t end = lesser(first + kTogether, n_valid);
    for (int64_t tile = 0; tile < item.n_tiles; ++tile) {
      const Frames<Mics> x = item.frames(tile);
      for (int j = 0; j < item.m; ++j) {
        for (int64_t t = first; t < end; ++t)
          x.at(j, t) = item.is_masked(t) ? Complex{} : from.read_along_bins(j, t, tile * kLanes);
      }
    }
  }
}

template <class Mics>
NOINLINE void copy_block(const Item<Mics>& item, int64_t block) {
  for_each_chunk<Mics>(item, block, [&](Chunk<Mics>& chunk, int) {
    const Frames<Mics> x = item.frames(chunk.tile);
    chunk.read_mixture();
    for (int j = 0; j < item.m; ++j) {
      for (int t = 0; t < chunk.count; ++t) x.at(j, chunk.first + t) = chunk.rows[j][t];
    }
  });
}

// Finds the covariances of a block's tiles, and returns the sum of their traces.
template <class Mics>
NOINLINE double measure_block(const Item<Mics>& item, Range tiles) {
  double energy = 0;
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
    Matrix<Mics>& covariance = item.whitenings[tile].components;
    covariance = plain_covariance(item.m, item.frames(tile), item.per_frame());
    const Lanes energies = trace(item.m, covariance);
    for (int i = 0; i < kLanes; ++i) energy += energies[i];
  }
  return energy;
}

// Divides a block by a power of two near its peak, which rounds nothing. Returns it, or zero.
template <class Mics>
NOINLINE float rescale_block(const Item<Mics>& item, Range tiles) {
  const auto each_value = [&](const auto& visit) {
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      const Frames<Mics> x = item.frames(tile);
      for (int j = 0; j < item.m; ++j) {
        for (int64_t t = 0; t < x.count; ++t) visit(x.at(j, t));
      }
    }
  };
  Lanes peaks = {};
  each_value([&](const Complex& x) { peaks = max(peaks, max(abs(x.re), abs(x.im))); });
  const float peak = largest_lane(peaks);
  if (peak == 0) return 0;
  const float unit = ldexpf(1, lesser(ilogbf(peak), 126));
  each_value([&](Complex& x) { x = x * splat(1 / unit); });
  return unit;
}

// The first pass: finds a block's covariances and level.
template <class Mics>
NOINLINE void load_block(const Item<Mics>& item, int64_t block) {
  const Range tiles = item.tiles_of(block);
  if (!item.runs_along_bins()) copy_block(item, block);
  double energy = measure_block(item, tiles), unit = 1;
  // Squares must stay well inside the range of a float.
  if (!(energy > 1e-12 && energy < 1e12)) {
    unit = rescale_block(item, tiles);
    energy = measure_block(item, tiles);
  }
  item.levels[block] = {unit, energy * unit * unit};
}

// Fills the tiles, and finds their covariances and the item's level.
template <class Mics>
NOINLINE void load_item(const Item<Mics>& item, const Workers<Mics>& workers) {
  if (item.runs_along_bins()) {
    workers.for_each_block(item, [&](int64_t part, Scratch<Mics>&) {
      copy_along_bins(item, item.share_of_frames(part));
    });
  }
  workers.for_each_block(item, [&](int64_t block, Scratch<Mics>&) { load_block(item, block); });
  double energy = 0;
  for (int64_t block = 0; block < item.n_blocks; ++block) energy += item.levels[block].energy;
  const float scale = __builtin_sqrt(energy / (item.m * item.batch.n_bins));
  *item.scale = scale == 0 ? 1 : scale;
}

template <class Mics>
void filter_tile(Mics m, const Matrix<Mics>& matrix, Frames<Mics> x) {
  filter_in_place(m, m, matrix, x.count, [=](int j, int64_t t) -> Complex& { return x.at(j, t); });
}

template <class Mics>
NOINLINE void filter_to_outer_products(Mics m, const Matrix<Mics> matrix, Frames<Mics> x) {
  for (int64_t t = 0; t < x.count; ++t) {
    Complex frame[Mics::kMost], z[Mics::kMost];
    x.read(m, t, frame);
    UNROLL for (int i = 0; i < m.count; ++i) z[i] = filtered(m, matrix[i], frame);
    visit_outer_product<Lanes>(m, z, [=](int entry, Lanes value) { x.entries(t)[entry] = value; });
  }
}

// The second pass: whitens a tile in place.
template <class Mics>
NOINLINE void whiten_tile(const Item<Mics>& item, int64_t tile) {
  const Mics m = item.m;
  const Frames<Mics> x = item.frames(tile);
  const Lanes gain = splat(item.levels[tile / kBlockTiles].unit / *item.scale);
  Whitening<Mics>& whitening = item.whitenings[tile];
  Matrix<Mics> matrix = whitening.components;
  scale(m, m, matrix, gain * gain);
  const bool blurred = factorise(m, matrix, whitening);
  matrix = whitening.live;
  scale(m, m, matrix, gain);
  if (blurred && m > 2) {
    filter_tile(m, matrix, x);
    matrix = correction_for(m, plain_covariance(m, x, item.per_frame()), whitening.dead);
    refine(m, matrix, whitening);
  }
  if constexpr (kHoldsOuterProducts<Mics>) {
    filter_to_outer_products(m, matrix, x);
  } else {
    filter_tile(m, matrix, x);
  }
}

}  // namespace
