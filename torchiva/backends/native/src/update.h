// One iteration for one tile: weighted covariances, then a rule.
#pragma once

#include "covariance.h"
#include "power.h"
#include "rules.h"

namespace {

// Each thread's working memory. For many microphones it is too large for a stack.
template <class Mics>
struct Scratch {
  Covariances<Mics> covariances;
  Matrix<Mics> block_matrices[kBlockTiles];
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

// Leaves Σ weight z zᴴ in the covariances' shapes. Adds Σ weight to `totals`, unless null.
template <class Mics>
NOINLINE void sum_weighted(const Item<Mics>& item, int64_t tile, int n, const Update& update,
                           Scratch<Mics>& scratch, Lanes* totals) {
  const int64_t band = update.band == kAllBins ? 0 : tile * kLanes / update.band;
  const Window window = window_of(update.weights, 1, item.index, band, item.bins_in(tile));
  Matrix<Mics>* const sums = scratch.covariances.shape;
  for (int k = 0; k < n; ++k) clear_sums(item.m, sums[k]);
  // Weights that need no buffer allow longer chunks. Some limit keeps rounding errors small.
  const int chunk = update.band == kEachBin ? kChunk : 4 * kChunk;
  for (int64_t first = 0; first < item.n_frames; first += chunk) {
    const int count = lesser(chunk, item.n_frames - first);
    const auto add = [&](const auto& weights) {
      add_whitened_chunk(item.m, n, item.frames(tile), first, count, weights, sums);
      if (totals) add_weights(n, count, weights, totals);
    };
    if (update.band == kEachBin) {
      for (int k = 0; k < n; ++k) read_frames(window, k, first, count, scratch.weights[k]);
      add(ChunkWeights<Lanes>{scratch.weights[0], kChunk, 1});
    } else {
      add(ChunkWeights<float>{window.at(0, first), window.channel_stride, window.frame_stride});
    }
  }
}

// Turns sums into covariances that are positive definite, and in which dead directions are
// unattractive to live sources.
template <class Mics>
NOINLINE void regularise(Mics m, int n, const Whitening<Mics>& whitening, float per_frame,
                         Covariances<Mics>& v) {
  Lanes least = splat(__builtin_inff());
  for (int k = 0; k < n; ++k) {
    unpack_sums(m, v.shape[k], splat(per_frame));
    least = min(trace(m, v.shape[k]), least);
  }
  for (int k = 0; k < n; ++k) {
    Matrix<Mics>& shape = v.shape[k];
    const Lanes size = trace(m, shape), loading = size > 1e-30f ? 4 * kEpsilon * size : splat(1);
    if (whitening.has_dead) add_multiple(m, shape, least, whitening.dead);
    for (int i = 0; i < m; ++i) shape[i][i].re += loading;
    v.size[k] = trace(m, shape);
    scale(m, m, shape, 1 / v.size[k]);
  }
}

// Adds each source's Σ slope |y|² to `totals`.
template <class Mics>
NOINLINE void add_sloped(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w,
                         const Strided& slopes, Lanes* __restrict totals) {
  const Window slope = window_of(slopes, 1, item.index, 0, 1);
  add_powers(item, tile, w, n, 0, item.n_frames, kFromZero,
             [=](int k, int64_t t, Lanes power) { totals[k] += power * *slope.at(k, t); });
}

template <class Mics>
NOINLINE void update_tile(const Item<Mics>& item, int64_t tile, int n, const Update& update,
                          Scratch<Mics>& scratch, Matrix<Mics>& w) {
  const Rule rule = update.settled && update.settled[item.index] ? update.then : update.rule;
  if (rule == kKeep) return;
  const Mics m = item.m;
  Covariances<Mics>& v = scratch.covariances;
  Lanes shift[Mics::kMost] = {};
  sum_weighted(item, tile, n, update, scratch, rule == kFixedPoint ? shift : nullptr);
  regularise(m, n, item.whitenings[tile], item.per_frame(), v);
  if (rule == kEvd) evd(m, n, v, w);
  if (rule == kPairwise) pairwise(m, n, v, w);
  if (rule == kIp) ip(m, n, v, w);
  if (rule == kIp2) ip2(m, n, v, w);
  if (rule == kFixedPoint) {
    if (update.slope.data) add_sloped(item, tile, n, w, update.slope, shift);
    for (int k = 0; k < n; ++k) shift[k] *= item.per_frame();
    fixed_point(m, n, v, shift, w);
  }
  for (int k = 0; update.normalize && k < n; ++k) normalise(m, w[k]);
}

}  // namespace
