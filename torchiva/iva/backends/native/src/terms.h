// The gradient of the mixture, from the terms that the backward steps leave behind.
//
// Adding each step's share to a gradient as large as the data would be bound by memory. Instead
// the terms wait, and one pass sums their forms for each frame before it applies them to z.
#pragma once

#include "product.h"
#include "update.h"

namespace {

// sums += a bᴴ over a chunk's frames, for n rows of a.
template <class Mics>
NOINLINE void add_moments(int n, const Chunk<Mics>& a, const Chunk<Mics>& b, Matrix<Mics>& sums) {
  const Mics m = a.item.m;
  for (int k = 0; k < n; ++k) {
    Complex row[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) row[j] = Complex{};
    for (int t = 0; t < a.count; ++t) {
      const Complex factor = in_register(a.rows[k][t]);
      UNROLL for (int j = 0; j < m.count; ++j) row[j] =
          plus_product(row[j], factor, conj(in_register(b.rows[j][t])));
    }
    UNROLL for (int j = 0; j < m.count; ++j) sums[k][j] = sums[k][j] + row[j];
  }
}

// Forms that are summed together, with their weights in a chunk's frames.
template <class Weight>
struct WeightedForms {
  static constexpr int kMost = sizeof(Weight) == sizeof(float) ? 64 : 16;
  int count = 0;
  const Lanes* forms[kMost];
  Weight weights[kMost][kCopyChunk];

  // Adds Σ weight × form to each frame's form, and starts again.
  NOINLINE void add_to(int n_entries, int n_frames, Lanes (*sums)[kCopyChunk]) {
    for (int t = 0; count && t < n_frames; t += kProductRows) {
      add_product(
          count, n_entries, [=](int i, int row) { return weights[row][t + i]; },
          [=](int row, int entry) { return forms[row][entry]; },
          [=](int i, int entry) -> Lanes& { return sums[entry][t + i]; });
    }
    count = 0;
  }
};

// Sums the forms of all terms for each frame of a chunk.
template <class Mics>
NOINLINE void sum_terms(const Chunk<Mics>& chunk, const Term* terms, int64_t n_terms,
                        Lanes (*sums)[kCopyChunk]) {
  const Item<Mics>& item = chunk.item;
  const int n_entries = item.m * item.m;
  memset(sums, 0, n_entries * sizeof *sums);
  WeightedForms<float> by_band;
  WeightedForms<Lanes> by_bin;
  const auto next_row = [&](auto& waiting, const Lanes* form) {
    if (waiting.count == waiting.kMost) waiting.add_to(n_entries, chunk.count, sums);
    waiting.forms[waiting.count] = form;
    auto* const row = waiting.weights[waiting.count++];
    if (chunk.count < kCopyChunk) memset(row, 0, kCopyChunk * sizeof *row);
    return row;
  };
  for (const Term* term = terms; term < terms + n_terms; ++term) {
    const Window window = weights_of(item, chunk.tile, term->weights, term->band);
    const Lanes* form = item.forms(term->forms, chunk.tile, term->n_src);
    for (int k = 0; k < term->n_src; ++k, form += form_size(item.m)) {
      if (term->band == kEachBin) {
        read_frames(window, k, chunk.first, chunk.count, next_row(by_bin, form));
        continue;
      }
      float* const row = next_row(by_band, form);
      const float* const from = window.at(k, chunk.first);
      if (window.frame_stride == 1 && chunk.count == kCopyChunk) {
        memcpy(row, from, kCopyChunk * sizeof *row);
      } else {
        for (int t = 0; t < chunk.count; ++t) row[t] = from[t * window.frame_stride];
      }
    }
  }
  by_band.add_to(n_entries, chunk.count, sums);
  by_bin.add_to(n_entries, chunk.count, sums);
}

// The gradient of each frame's form, at that frame.
template <class Mics>
NOINLINE void differentiate(const Chunk<Mics>& z, const Lanes (*forms)[kCopyChunk],
                            Chunk<Mics>& grad) {
  const Mics m = z.item.m;
  for (int t = 0; t < z.count; ++t) {
    Complex frame[Mics::kMost], gradient[Mics::kMost];
    for (int j = 0; j < m; ++j) frame[j] = z.rows[j][t];
    form_gradient(
        m, [&](int entry) { return forms[entry][t]; }, frame, gradient);
    for (int j = 0; j < m; ++j) grad.rows[j][t] = gradient[j];
  }
}

// One block of the mixture's gradient: first through z itself, then through the whitening. If the
// job has a radial slope, read_factors(tile, gradients) gives those of the whitening's factors.
template <class Mics>
NOINLINE void write_mixture_gradient(const Item<Mics>& item, int64_t block,
                                     const MixtureGradient& job,
                                     Callback<int64_t, FactorGradients<Mics>&> read_factors,
                                     Scratch<Mics>& scratch) {
  const Mics m = item.m;
  const Range tiles = item.tiles_of(block);
  const Lanes gain = splat(1 / *item.scale);
  Matrix<Mics>*const whiten = scratch.block_matrices, *const moments = scratch.block_sums,
                     *const back = scratch.block_adjoints;
  for (int64_t i = 0; i < tiles.end - tiles.begin; ++i) {
    whiten[i] = item.whitenings[tiles.begin + i].live;
    scale(m, m, whiten[i], gain);
    back[i] = adjoint(m, m, m, whiten[i]);
    clear(m, m, moments[i]);
  }
  if (job.n_terms) {
    for_each_chunk<Mics>(item, block, [&](Chunk<Mics>& z, int i) {
      Chunk<Mics> grad(item, z.tile, z.first);
      z.read_mixture();
      z.filter(m, whiten[i]);
      sum_terms(z, job.terms, job.n_terms, scratch.frame_forms);
      differentiate(z, scratch.frame_forms, grad);
      add_moments(m, grad, z, moments[i]);
      grad.filter(m, back[i]);
      grad.write(job.result, m, job.accumulate);
    });
  }
  for (int64_t i = 0; i < tiles.end - tiles.begin; ++i) {
    const Whitening<Mics>& whitening = item.whitenings[tiles.begin + i];
    FactorGradients<Mics> grad;
    if (job.radial) read_factors(tiles.begin + i, grad);
    const Lanes radial = splat(job.radial ? *job.radial : 0);
    back[i] = whitening_adjoint(m, whitening, moments[i], job.radial ? &grad : nullptr, radial);
    scale(m, m, back[i], gain * item.per_frame());
  }
  // In two steps, since the square of an extreme gain would leave the range of a float.
  for_each_chunk<Mics>(item, block, [&](Chunk<Mics>& chunk, int i) {
    chunk.read_mixture();
    chunk.filter(m, whiten[i]);
    chunk.filter(m, back[i]);
    chunk.write(job.result, m, job.accumulate || job.n_terms);
  });
}

}  // namespace
