// priors.Banded in three steps, and priors.Relative. Their backward passes are torch's.
#pragma once

#include "relative.h"
#include "views.h"

// Each band's amplitudes, and the same centred and scaled to a norm of about one.
KERNEL(standardise, Extent extent, BandedPrior prior, Reals powers, Reals amplitudes, Reals units) {
  const Cell cell(extent, extent.n_bands(), 1);
  if (!cell.has_item) return;
  const auto amplitude = [&](int64_t t) {
    return sqrt(read(cell.at(powers, cell.row, t)) + float(prior.softening));
  };
  float mean = 0, energy = prior.steady * cell.n_valid;
  for (int64_t t = 0; t < cell.n_valid; ++t) mean += amplitude(t) / cell.n_valid;
  for (int64_t t = 0; t < cell.n_valid; ++t)
    energy += (amplitude(t) - mean) * (amplitude(t) - mean);
  for (int64_t t = 0; t < extent.n_frames; ++t) {
    put(cell.at(amplitudes, cell.row, t), amplitude(t));
    put(cell.at(units, cell.row, t), (amplitude(t) - mean) * inverse_sqrt(energy));
  }
}

// The share of each heard band in each band's deviation, up to a factor.
KERNEL(affinities, Extent extent, BandedPrior prior, Reals units, Reals result) {
  const Cell cell(extent, extent.n_bands(), prior.n_heard);
  if (!cell.has_item) return;
  float correlation = 0;
  for (int64_t t = 0; t < cell.n_valid; ++t)
    correlation += read(cell.at(units, cell.row, t)) * read(cell.at(units, cell.column, t));
  // Correlations are at most one and the nearness at most zero, so this cannot overflow.
  const float nearness = read(prior.nearness + cell.row * prior.n_heard + cell.column);
  put(cell.own(result), expf(float(prior.likeness) * (correlation - 1) + nearness));
}

KERNEL(banded, Extent extent, BandedPrior prior, Reals amplitudes, Reals shares, Reals weights) {
  const Cell cell(extent, extent.n_bands(), extent.n_frames);
  if (!cell.has_item) return;
  float near = 0, total = 0, overall = 0;
  for (int64_t band = 0; band < prior.n_heard; ++band) {
    const float share = read(cell.at(shares, cell.row, band));
    const float amplitude = read(cell.at(amplitudes, band, cell.column));
    near += share * amplitude, total += share;
    overall += read(prior.overall + band) * amplitude;
  }
  const float deviation = near / total + float(prior.broadband) * (overall - near / total);
  put(cell.own(weights), 1 / (deviation * deviation + float(prior.floor)));
}

// In place, on contiguous tensors. A thread takes one band of all sources.
KERNEL(relative, Extent extent, int64_t n_bands, Reals powers, Reals weights) {
  const int64_t item = thread_index() / n_bands, band = thread_index() % n_bands;
  if (item >= extent.n_items) return;
  float scales[MICS];
  float* const values = weights.at(item, 0, band, 0);
  const RelativeBand sources = {int(extent.n_src),
                                extent.valid_frames(item),
                                weights.channel_stride,
                                powers.at(item, 0, band, 0),
                                values,
                                scales};
  sources.run(values);
}
