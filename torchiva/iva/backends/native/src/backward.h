// The backward passes of powers, updates and filters, for one tile or block.
//
// Powers and weighted covariances are each other's adjoints, so the forward loops over frames
// serve here too. Nothing but a step's arguments is kept, and its covariances are found again.
#pragma once

#include "terms.h"

namespace {

// Writes the forms of the term whose weights are the powers' gradient.
template <class Mics>
NOINLINE void write_power_forms(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w,
                                Band band, const Forms& forms) {
  const Lanes per_bin = splat(1.0f / band_size(band, tile * kLanes, item.batch.n_bins));
  for (int k = 0; k < n; ++k)
    pack_power_form(item.m, w[k], per_bin, item.forms(forms, tile, n) + k * form_size(item.m));
}

// Adds to W's gradient what comes from `grad`, that of the powers.
template <class Mics>
NOINLINE void power_backward(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w,
                             Band band, const Strided& grad, Scratch<Mics>& scratch,
                             Matrix<Mics>& grad_w) {
  sum_weighted(item, tile, n, grad, band, 1.0f / band_size(band, tile * kLanes, item.batch.n_bins),
               scratch);
  for (int k = 0; k < n; ++k)
    add_power_gradient(item.m, w[k], scratch.covariances.shape[k], splat(1), grad_w[k]);
}

// Takes `grad_w` from the update's result back to `w`. Writes the forms that give the gradients of
// the weights and of the slope.
template <class Mics>
NOINLINE void update_backward(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w,
                              const Update& update, const UpdateGradients& out,
                              Scratch<Mics>& scratch, Matrix<Mics>& grad_w) {
  const Mics m = item.m;
  RuleGradients<Mics>& grad = scratch.gradients;
  grad.w = grad_w;
  const Rule rule = gather_covariances(item, tile, n, update, scratch, w);
  iterate_adjoint(m, n, rule, update.normalize, item.whitenings[tile], scratch.covariances, w,
                  grad);
  grad_w = grad.w;

  const Lanes per_frame = splat(item.per_frame());
  const int size = form_size(m);
  Lanes* const forms = item.forms(out.forms, tile, n);
  for (int k = 0; k < n; ++k)
    pack_form(m, grad.shape[k], per_frame, grad.shift[k] * per_frame, forms + k * size);
  // Lanes that hold no bin may have a zero W, on which no rule is defined.
  const Mask is_bin = first_lanes(item.bins_in(tile));
  for (int e = 0; item.bins_in(tile) < kLanes && e < n * size; ++e)
    forms[e] = is_bin ? forms[e] : Lanes{};
  if (!update.slope.data) return;
  sum_weighted(item, tile, n, update.slope, kAllBins, item.per_frame(), scratch);
  for (int k = 0; k < n; ++k) {
    add_power_gradient(m, w[k], scratch.covariances.shape[k], grad.shift[k], grad_w[k]);
    pack_power_form(m, w[k], forms[k * size + size - 1],
                    item.forms(out.slope_forms, tile, n) + k * size);
  }
}

// For the filters in the scratch's block_matrices, leaves their gradients in its block_sums. The
// mixture's goes to `grad_mixture`, unless its data are null.
template <class Mics>
NOINLINE void filter_backward(const Item<Mics>& item, int64_t block, int n, const Strided& grad,
                              const Strided& grad_mixture, bool accumulate,
                              Scratch<Mics>& scratch) {
  const Mics m = item.m;
  const Range tiles = item.tiles_of(block);
  for (int64_t i = 0; i < tiles.end - tiles.begin; ++i) {
    clear(m, m, scratch.block_adjoints[i]);
    for (int k = 0; k < n; ++k) {
      for (int j = 0; j < m; ++j)
        scratch.block_adjoints[i][j][k] = conj(scratch.block_matrices[i][k][j]);
    }
    clear(m, n, scratch.block_sums[i]);
  }
  for_each_chunk<Mics>(item, block, [&](Chunk<Mics>& x, int i) {
    Chunk<Mics> grad_y(item, x.tile, x.first);
    x.read_mixture();
    grad_y.read(grad, n);
    add_moments(n, grad_y, x, scratch.block_sums[i]);
    if (!grad_mixture.data) return;
    grad_y.filter(m, scratch.block_adjoints[i]);
    grad_y.write(grad_mixture, m, accumulate);
  });
}

}  // namespace
