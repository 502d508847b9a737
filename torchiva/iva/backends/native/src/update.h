// One iteration for one tile: weighted covariances, then a rule.
#pragma once

#include "covariance.h"
#include "iteration.h"
#include "power.h"

namespace {

// Each thread's working memory. For many microphones it is too large for a stack.
template <class Mics>
struct Scratch {
  Covariances<Mics> covariances;
  RuleGradients<Mics> gradients;
  Matrix<Mics> block_matrices[kBlockTiles], block_sums[kBlockTiles], block_adjoints[kBlockTiles];
  Lanes frame_forms[Mics::kMost * Mics::kMost][kCopyChunk];
  PowerFactors<Mics> power_factors[kBlockTiles];
  Lanes weights[Mics::kMost][kChunk];
};

// Adds up the weights of n sources, for the fixed-point rule.
template <class Weight>
void add_weights(int n, int count, const ChunkWeights<Weight>& weights, Lanes* totals) {
  for (int k = 0; k < n; ++k) {
    const Weight* const row = weights.data + k * weights.source_stride;
    Weight sum = {};
    for (int t = 0; t < count; ++t) sum += row[t * weights.frame_stride];
    totals[k] += sum;
  }
}

// The part of (batch, sources, bands, frames) weights that serves a tile.
template <class Mics>
Window weights_of(const Item<Mics>& item, int64_t tile, const Strided& weights, Band band) {
  return window_of(weights, 1, item.index, band == kAllBins ? 0 : tile * kLanes / band,
                   item.bins_in(tile));
}

// Leaves factor × Σ weight z zᴴ in the covariances' shapes. Adds Σ weight to `totals`, unless null.
template <class Mics>
NOINLINE void sum_weighted(const Item<Mics>& item, int64_t tile, int n, const Strided& weights,
                           Band band, float factor, Scratch<Mics>& scratch,
                           Lanes* totals = nullptr) {
  const Window window = weights_of(item, tile, weights, band);
  Matrix<Mics>* const sums = scratch.covariances.shape;
  for (int k = 0; k < n; ++k) clear_sums(item.m, sums[k]);
  // Weights that need no buffer allow longer chunks. Some limit keeps rounding errors small.
  const int chunk = band == kEachBin ? kChunk : 4 * kChunk;
  for (int64_t first = 0; first < item.n_frames; first += chunk) {
    const int count = lesser(chunk, item.n_frames - first);
    const auto add = [&](const auto& weights) {
      add_whitened_chunk(item, tile, n, first, count, weights, sums);
      if (totals) add_weights(n, count, weights, totals);
    };
    if (band == kEachBin) {
      for (int k = 0; k < n; ++k) read_frames(window, k, first, count, scratch.weights[k]);
      add(ChunkWeights<Lanes>{scratch.weights[0], kChunk, 1});
    } else {
      add(ChunkWeights<float>{window.at(0, first), window.channel_stride, window.frame_stride});
    }
  }
  for (int k = 0; k < n; ++k) unpack_sums(item.m, sums[k], splat(factor));
}

// Adds each source's Σ slope |y|² to `totals`.
template <class Mics>
NOINLINE void add_sloped(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w,
                         const Strided& slopes, Scratch<Mics>& scratch, Lanes* __restrict totals) {
  const Window slope = window_of(slopes, 1, item.index, 0, 1);
  scratch.power_factors[0].set(item, tile, n, w);
  for (int64_t first = 0; first < item.n_frames; first += kChunk) {
    const int count = lesser(kChunk, item.n_frames - first);
    scratch.power_factors[0].add(item, tile, n, first, count, {scratch.weights, false});
    for (int t = 0; t < count; ++t) {
      for (int k = 0; k < n; ++k) totals[k] += scratch.weights[k][t] * *slope.at(k, first + t);
    }
  }
}

// Finds what the item's rule needs of the frames, and returns that rule.
template <class Mics>
NOINLINE Rule gather_covariances(const Item<Mics>& item, int64_t tile, int n, const Update& update,
                                 Scratch<Mics>& scratch, const Matrix<Mics>& w) {
  const Rule rule = rule_of(update, item.index);
  if (rule == kKeep) return rule;
  Lanes* const shift = rule == kFixedPoint ? scratch.covariances.shift : nullptr;
  for (int k = 0; shift && k < n; ++k) shift[k] = Lanes{};
  sum_weighted(item, tile, n, update.weights, update.band, item.per_frame(), scratch, shift);
  if (shift && update.slope.data) add_sloped(item, tile, n, w, update.slope, scratch, shift);
  for (int k = 0; shift && k < n; ++k) shift[k] *= item.per_frame();
  return rule;
}

template <class Mics>
void update_tile(const Item<Mics>& item, int64_t tile, int n, const Update& update,
                 Scratch<Mics>& scratch, Matrix<Mics>& w) {
  const Rule rule = gather_covariances(item, tile, n, update, scratch, w);
  if (rule == kKeep) return;
  iterate(item.m, n, rule, update.normalize, item.whitenings[tile], scratch.covariances, w);
}

// Returns the filters that give each source as `ref_mic` hears it, and writes those `wanted`.
template <class Mics>
NOINLINE Matrix<Mics> project_tile(const Item<Mics>& item, int64_t tile, int n,
                                   const Matrix<Mics>& w, int ref_mic, const Filters& wanted) {
  Projection<Mics> projection;
  project_back(item.m, n, item.whitenings[tile], w, ref_mic, projection);
  item.matrices(tile).write(projection.separating, n, item.m, wanted.separating);
  item.matrices(tile).write(projection.mixing, item.m, n, wanted.mixing);
  item.matrices(tile).write(projection.demixing, n, item.m, wanted.demixing);
  return projection.demixing;
}

}  // namespace
