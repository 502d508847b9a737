// The kernels that sum over all bins or frames: a block for each item, or item and source.
#pragma once

#include "power_law.h"
#include "views.h"

// Each item's root mean square, from the partial sums of `plain_covariance`.
KERNEL(measure_level, Extent extent, View<double> partial, WhiteningViews views) {
  const int64_t item = block_index();
  const double energy = block_sum(extent.n_chunks * extent.n_bins, [&](int64_t i) {
    double sum = 0;
    for (int j = 0; j < MICS; ++j)
      sum += read(partial.at(item, i / extent.n_bins, i % extent.n_bins, diagonal_entry(MICS, j)));
    return sum;
  });
  each(1, [&](int) {
    const float level =
        ::sqrt(energy / (MICS * extent.n_bins * greater(extent.valid_frames(item), 1)));
    put(views.scale + item, level == 0 ? 1 : level);
  });
}

namespace {

// A block's source, in tensors of (batch, sources, bands, frames).
struct Source {
  int64_t item, index, n_valid;

  INLINE explicit Source(const Extent& extent)
      : item(block_index() / extent.n_src),
        index(block_index() % extent.n_src),
        n_valid(extent.valid_frames(item)) {}

  INLINE float* at(const Reals& view, int64_t t, int64_t band = 0) const {
    return view.at(item, index, band, t);
  }
  INLINE float floor_for(double total_power) const {
    return power_floor(total_power / greater(n_valid, 1));
  }
};

}  // namespace

// Adds up the bands into `sums`. If weights are wanted, these are the powers of a classical prior.
KERNEL(weigh, Extent extent, Reals bands, Reals sums, Stage stage, Reals weights, Reals slopes) {
  const Source source(extent);
  const double total = block_sum(extent.n_frames, [&](int64_t t) {
    float sum = 0;
    for (int64_t band = 0; band * kBandBins < extent.n_bins; ++band)
      sum += read(source.at(bands, t, band));
    put(source.at(sums, t), sum);
    return sum;
  });
  if (!weights.data) return;
  each(extent.n_frames, [&](int64_t t) {
    const PowerLaw law(stage, extent.n_bins, read(source.at(sums, t)), source.floor_for(total));
    put(source.at(weights, t), law.weight);
    put(source.at(slopes, t), law.slope);
  });
}

// The powers' gradient. Either of the given ones may be null.
KERNEL(weigh_backward, Extent extent, Reals powers, Stage stage, Reals grad_weights,
       Reals grad_slopes, Reals grad_powers) {
  const Source source(extent);
  const float floor = source.floor_for(
      block_sum(source.n_valid, [&](int64_t t) { return read(source.at(powers, t)); }));
  const auto floored_gradient = [&](int64_t t, bool above_floor) {
    const float power = read(source.at(powers, t));
    if (t >= source.n_valid || (power > floor) != above_floor) return 0.0f;
    const auto given = [&](const Reals& grad) { return grad.data ? read(source.at(grad, t)) : 0; };
    return PowerLaw(stage, extent.n_bins, power, floor)
        .backward(stage, given(grad_weights), given(grad_slopes));
  };
  const double through_floor =
      block_sum(source.n_valid, [&](int64_t t) { return floored_gradient(t, false); });
  const float share = through_floor * kFloorShare / greater(source.n_valid, 1);
  each(extent.n_frames,
       [&](int64_t t) { put(source.at(grad_powers, t), floored_gradient(t, true) + share); });
}
