// Loads an item and whitens it, as whitening.py does; and undoes that at the end.
#pragma once

#include <math.h>

#include "covariance.h"
#include "filter.h"
#include "jacobi.h"

namespace {

// A direction this far below the item's mean power holds rounding noise, not sound.
constexpr float kSilence = 1e-7f;

// Copies a block of the mixture into its tiles, and returns its largest real or imaginary part.
template <class Mics>
NOINLINE float copy_block(const Item<Mics>& item, int64_t block) {
  const Range tiles = item.tiles_of(block);
  const int64_t n_frames = item.n_frames;
  Lanes peaks = {};
  const auto noted = [&](Complex x) { return peaks = max(peaks, max(abs(x.re), abs(x.im))), x; };
  Frames<Mics> frames[kBlockTiles];
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
    const Frames<Mics> x = frames[tile - tiles.begin] = item.frames(tile);
    for (int64_t first = 0; !item.runs_along_bins() && first < n_frames; first += kCopyChunk) {
      const int count = lesser(kCopyChunk, n_frames - first);
      for (int j = 0; j < item.m; ++j) {
        Complex chunk[kCopyChunk];
        item.read_mixture(tile, j, first, count, chunk);
        for (int t = 0; t < count; ++t) x.at(j, first + t) = noted(chunk[t]);
      }
    }
  }
  const Window from = item.block_window(item.batch.mixture, block);
  for (int64_t t = 0; item.runs_along_bins() && t < n_frames; ++t) {
    for (int j = 0; j < item.m; ++j) {
      for (int bin = 0; bin < from.n_bins; bin += kLanes) {
        frames[bin / kLanes].at(j, t) = noted(from.read_along_bins(j, t, bin));
      }
    }
  }
  float peak = 0;
  for (int i = 0; i < kLanes; ++i) peak = peaks[i] > peak ? peaks[i] : peak;
  return peak;
}

// The first pass: fills a block's tiles, and finds their covariances and level.
template <class Mics>
NOINLINE void load_block(const Item<Mics>& item, int64_t block) {
  const Range tiles = item.tiles_of(block);
  const float peak = copy_block(item, block);
  // Squares must stay well inside the range of a float. A power of two rounds nothing.
  const bool rescale = peak > 1e6f || (peak > 0 && peak < 1e-6f);
  const float unit = rescale ? ldexpf(1, lesser(ilogbf(peak), 126)) : peak > 0;
  double energy = 0;
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
    const Frames<Mics> x = item.frames(tile);
    for (int64_t t = 0; rescale && t < x.count; ++t) {
      for (int j = 0; j < item.m; ++j) x.at(j, t) = x.at(j, t) * splat(1 / unit);
    }
    Matrix<Mics>& covariance = item.whitenings[tile].components;
    covariance = plain_covariance(item.m, x, item.per_frame());
    const Lanes energies = trace(item.m, covariance);
    for (int i = 0; i < kLanes; ++i) energy += energies[i];
  }
  item.levels[block] = {unit, energy * unit * unit};
}

// Between the passes.
template <class Mics>
void measure_scale(const Item<Mics>& item) {
  double energy = 0;
  for (int64_t block = 0; block < item.n_blocks; ++block) energy += item.levels[block].energy;
  const float scale = __builtin_sqrt(energy / (item.m * item.batch.n_bins));
  *item.scale = scale == 0 ? 1 : scale;
}

// U diag(values) Uᴴ.
template <class Mics>
NOINLINE Matrix<Mics> with_eigenvalues(Mics m, const Matrix<Mics>& rows, const Lanes* values) {
  Matrix<Mics> scaled = rows;
  for (int i = 0; i < m; ++i) scale(m, scaled[i], values[i]);
  return adjoint_product(m, m, m, rows, scaled);
}

// Fills in the whitening from the covariance. Returns whether that is ill-conditioned.
template <class Mics>
NOINLINE bool factorise(Mics m, const Matrix<Mics>& covariance, Whitening<Mics>& whitening) {
  constexpr int kMost = Mics::kMost;
  Lanes values[kMost], roots[kMost], inverse_roots[kMost], live[kMost], dead[kMost];
  eigenrows(m, covariance, values, whitening.components);
  const Lanes largest = values[m - 1], noise = max(8 * kEpsilon * largest, kSilence);
  const Lanes filling = largest > kSilence ? largest : splat(1);
  Mask blurred = {};
  for (int i = 0; i < m; ++i) {
    const Mask is_dead = values[i] <= noise;
    dead[i] = is_dead ? splat(1) : splat(0);
    roots[i] = sqrt(values[i] + dead[i] * filling);
    inverse_roots[i] = 1 / roots[i];
    live[i] = is_dead ? splat(0) : inverse_roots[i];
    blurred |= ~is_dead & (values[i] < 1e-3f * largest);
  }
  whitening.matrix = with_eigenvalues(m, whitening.components, inverse_roots);
  whitening.inverse = with_eigenvalues(m, whitening.components, roots);
  whitening.live = with_eigenvalues(m, whitening.components, live);
  whitening.dead = with_eigenvalues(m, whitening.components, dead);
  whitening.has_dead = any(dead[0] > 0);
  return any(blurred);
}

// For close microphones, single precision blurs C's weak directions. This returns the matrix
// that makes `z` truly white, and works it into the whitening.
template <class Mics>
NOINLINE Matrix<Mics> refine(Mics m, Frames<Mics> z, float per_frame, Whitening<Mics>& whitening) {
  Matrix<Mics> excess = plain_covariance(m, z, per_frame), correction = identity(m);
  add_multiple(m, excess, splat(1), whitening.dead);
  add_multiple(m, excess, splat(-1), correction);
  // The series of (I + E)^(-1/2) to second order. It holds only while E is small.
  scale(m, m, excess, energy(m, m, excess) < 0.25f ? splat(1) : splat(0));
  add_multiple(m, correction, splat(-0.5f), excess);
  add_multiple(m, correction, splat(0.375f), product(m, m, excess, excess));
  whitening.matrix = product(m, m, correction, whitening.matrix);
  whitening.live = product(m, m, correction, whitening.live);
  whitening.inverse = product(m, m, whitening.inverse, pseudo_inverse(m, m, correction));
  return correction;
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
    UNROLL for (int i = 0; i < m.count; ++i) {
      z[i] = filtered(m, matrix[i], frame);
      x.entries(t)[diagonal_entry(m, i)] = norm(z[i]);
      UNROLL for (int j = 0; j < i; ++j) {
        *(Complex*)&x.entries(t)[off_diagonal_entry(i, j)] = z[i] * conj(z[j]);
      }
    }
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
    matrix = refine(m, x, item.per_frame(), whitening);
  }
  if constexpr (kHoldsOuterProducts<Mics>) {
    filter_to_outer_products(m, matrix, x);
  } else {
    filter_tile(m, matrix, x);
  }
}

// Returns the filters that give each source as `ref_mic` hears it, and writes those `wanted`.
template <class Mics>
NOINLINE Matrix<Mics> project_back(const Item<Mics>& item, int64_t tile, int n,
                                   const Matrix<Mics>& w, int ref_mic, const Filters& wanted) {
  const Mics m = item.m;
  const Whitening<Mics>& whitening = item.whitenings[tile];
  const Matrix<Mics> separating = product(m, n, w, whitening.matrix);
  const Matrix<Mics> mixing = product(m, m, whitening.inverse, pseudo_inverse(m, n, w));
  Matrix<Mics> demixing;
  for (int j = 0; j < m; ++j) {
    Complex missing = real(splat(j == ref_mic));
    for (int k = 0; k < n; ++k) {
      demixing[k][j] = mixing[ref_mic][k] * separating[k][j];
      missing = missing - demixing[k][j];
    }
    // Share out the rounding error, so that the sources add up to the reference.
    const Complex share = missing * splat(1.0f / n);
    for (int k = 0; n == m && k < n; ++k) demixing[k][j] = demixing[k][j] + share;
  }
  if (wanted.demixing) {
    item.matrices(tile).write(separating, n, m, wanted.separating);
    item.matrices(tile).write(mixing, m, n, wanted.mixing);
    item.matrices(tile).write(demixing, n, m, wanted.demixing);
  }
  return demixing;
}

}  // namespace
